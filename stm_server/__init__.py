"""The Space-Time Memory and its HTTP face. It knows nothing of traffic."""
