"""The HTTP face of the server: routes, access, limits, logs and metrics."""
