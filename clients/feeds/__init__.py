"""The real world: what tells a memory the time, and what the sensors saw."""
