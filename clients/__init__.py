"""The logical process, its transports and the real-world client."""
