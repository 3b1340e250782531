"""Branches of a world. They look at the memory and never change it, and they end with the server's process."""

from stm_server.branching.branches import Branches

__all__ = ["Branches"]
