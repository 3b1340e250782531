"""Controls as the memory holds them.

The memory knows only numbers. So a control is one measurement of a variable that is named by the control's own JSON,
and its value is its place in the order of posting. Clients read the whole family of them with one input.
"""

import logging
import math
from collections.abc import Iterable
from functools import lru_cache

from pydantic import TypeAdapter, ValidationError

from sim_core.controller import check_control
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.network.controls import Control
from stm_server.protocol.calls import Report

FAMILY = "control:"
IGNORES = "ignores:"
"""An area publishes this for each field of `Controls` that its engine does not obey, so that users can be told."""

_log = logging.getLogger(__name__)
_CONTROL: TypeAdapter[Control] = TypeAdapter(Control)


def as_report(control: Control, place: float, interval: float) -> Report:
    """The control needs a start. The report covers whole intervals, so that each one that it touches reads it."""
    start, end = control.span
    try:
        return Report(
            variable=FAMILY + control.model_dump_json(exclude_none=True),
            value=place,
            start=start // interval * interval,
            end=math.ceil(end / interval) * interval if math.isfinite(end) else None,
        )
    except ValidationError as error:
        raise InputError(f"the control does not fit in the memory: {error.errors()[0]['msg']}") from None


def as_control(variable: str, network: Network) -> Control | None:
    """None for any other variable, and for a control that was posted past the checks and makes no sense."""
    control = _parse(variable) if variable.startswith(FAMILY) else None
    try:
        if control:
            check_control(control, network)
    except InputError as error:
        if not network.is_excerpt:  # There it is most likely just far away.
            _complain(variable, str(error))
        return None
    return control


def in_order(values: Iterable[tuple[str, float | None]], network: Network) -> list[Control]:
    """The controls among some variables and their values, as they were posted."""
    posted = sorted((place or 0.0, variable) for variable, place in values if variable.startswith(FAMILY))
    return [control for _, variable in posted if (control := as_control(variable, network))]


@lru_cache(maxsize=4096)
def _parse(variable: str) -> Control | None:
    try:
        return _CONTROL.validate_json(variable.removeprefix(FAMILY))
    except ValidationError as error:
        _complain(variable, error.errors()[0]["msg"])
        return None


@lru_cache(maxsize=4096)
def _complain(variable: str, cause: str) -> None:
    """Once for each."""
    _log.warning("%r is ignored: %s", variable, cause)
