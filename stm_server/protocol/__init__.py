"""The messages that pass between the memory and its clients: the only part of the server that they import."""
