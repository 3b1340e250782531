"""Estimates a network's demand from counts. docs/counts.md gives the method."""
