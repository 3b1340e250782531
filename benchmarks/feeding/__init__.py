"""The parts of `benchmarks.feeds`."""
