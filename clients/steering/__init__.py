"""The search for better ways to run a network, and the closed loop that applies them."""
