"""Reads networks in the General Modeling Network Specification. docs/gmns.md says what is used."""

from sim_core.formats.gmns.reader import read_gmns

__all__ = ["read_gmns"]
