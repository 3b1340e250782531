"""Streets as queues, after Galluscio, Douglass, Malloy and Turner, with two kinds of time advance."""

from sim_core.engines.queue.engine import QueueEngine, TimeAdvance

__all__ = ["QueueEngine", "TimeAdvance"]
