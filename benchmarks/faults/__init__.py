"""The parts of `benchmarks.schedules` and `benchmarks.outages`: networks that fail, and what must hold all the same."""
