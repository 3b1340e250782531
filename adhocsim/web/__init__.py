"""The server as users meet it: the memory, the routes that know about traffic, and the dashboard."""
