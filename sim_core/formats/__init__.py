"""Readers for the network and detector files that users bring."""
