"""What follows from the measurements that stand: outlooks, sensor health, the blend, bands and scores.

Like the memory it has no I/O and no wall clock. All that it holds can be rebuilt, or lost without harm.
"""

from stm_server.forecasting.forecasts import Forecasts

__all__ = ["Forecasts"]
