"""Synthetic road networks: those of the source papers, and those that benchmarks use."""
