"""The memory as a plain state machine: calls in, notices out. No I/O, no asyncio, no wall clock."""
