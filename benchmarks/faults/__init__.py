"""The parts of `benchmarks.schedules`: an unreliable world in virtual time, and what must hold once it has healed."""
