"""Which troubles deserve an alert: once when one arises, and once when it is over or proves never to have been."""

import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Literal, NamedTuple

from pydantic import ConfigDict

from adhocsim.web.jam_replies import Jam
from adhocsim.web.jam_survey import Hindsight
from sim_core.jams import LULL_S
from stm_server.protocol.base import Message

_LIKELY = 0.6
_SURE = 0.9
_LEAST_DELAY_S = 60.0
"""These are above what keeps a jam on the list, so that one on the verge is not raised and withdrawn by turns."""
_WARY_S = 3 * LULL_S
"""For this long after an alert has ended, even a sure jam in its place must stay on the list before it is raised."""

State = Literal["raised", "updated", "cleared", "withdrawn"]


class Alert(Message):
    """One message about a trouble."""

    # Open alerts are stored, so a field that is added here or to a jam needs a default.
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    """The same in each message about one trouble."""
    world: str
    about: Literal["jam", "feed"]
    state: State
    """`updated` when a forecast jam begins. `cleared` is over, and `withdrawn` never was."""
    at: float
    text: str
    jam: Jam | None = None


class _Sighting(NamedTuple):
    time: float
    jam: Jam


class Troubles:
    """One world's. Each method takes the open alerts, and returns what is to be announced."""

    def __init__(self, world: str) -> None:
        self._world = world
        self._moved: dict[str, Jam] = {}
        """By alert, its jam as it was last seen. That changes too often to be stored."""
        self._suspects: list[_Sighting] = []
        """The jams that matter and have no alert yet, and since when."""
        self._ended: list[_Sighting] = []

    def of_feed(self, now: float, alerts: Sequence[Alert], data: str, summary: str) -> list[Alert]:
        known = next((alert for alert in alerts if alert.about == "feed"), None)
        if known and data == "fresh":
            return [known.model_copy(update={"state": "cleared", "at": now, "text": "Readings are arriving again."})]
        if not known and data == "stale":
            return [Alert(id=_new_id(), world=self._world, about="feed", state="raised", at=now, text=summary)]
        return []

    async def of_jams(
        self,
        now: float,
        alerts: Sequence[Alert],
        jams: Sequence[Jam],
        hindsight: Callable[[Jam, float], Awaitable[Hindsight]],
    ) -> list[Alert]:
        news, seen = [], dict[str, Jam]()
        self._ended = [ended for ended in self._ended if 0 <= now - ended.time < _WARY_S]
        for alert, announced in ((alert, alert.jam) for alert in alerts if alert.jam):
            last = self._moved.get(alert.id, announced)
            if (jam := max(jams, key=last.overlap, default=None)) and jam.overlap(last):
                seen[alert.id] = jam
                if announced.state == "forecast" and jam.state == "present":
                    news.append(self._alert(alert.id, "updated", now, jam))
            elif (past := await hindsight(last, min(announced.start, last.start))) == "lull":
                seen[alert.id] = last
            else:
                news.append(self._alert(alert.id, "cleared" if past == "over" else "withdrawn", now, announced))
                self._ended.append(_Sighting(now, last))
        suspects = []
        for jam in (jam for jam in jams if _matters(jam) and not any(map(jam.overlap, seen.values()))):
            since = min([now, jam.start, *(time for time, known in self._suspects if known.overlap(jam))])
            is_sure = jam.probability >= _SURE and not any(ended.jam.overlap(jam) for ended in self._ended)
            if is_sure or now - since >= LULL_S:
                news.append(self._alert(_new_id(), "raised", now, jam))
                seen[news[-1].id] = jam
            else:
                suspects.append(_Sighting(since, jam))
        self._moved, self._suspects = seen, suspects
        return news

    def _alert(self, id: str, state: State, now: float, jam: Jam) -> Alert:
        return Alert(id=id, world=self._world, about="jam", state=state, at=now, text=_text(state, now, jam), jam=jam)


def _matters(jam: Jam) -> bool:
    lasts = jam.end is None or jam.end - jam.start >= LULL_S
    return lasts and jam.probability >= _LIKELY and jam.worst.delay_s >= _LEAST_DELAY_S


def _new_id() -> str:
    return secrets.token_hex(8)


def _text(state: State, now: float, jam: Jam) -> str:
    place = f"{jam.street} ({jam.whereabouts})" if jam.whereabouts else jam.street
    length = f"{jam.length_m / 1000:.1f} km" if jam.length_m >= 950 else f"{round(jam.length_m, -1):.0f} m"
    size = f"{length}, {_minutes(jam.delay_s)} of delay"
    if state == "cleared":
        return f"The jam on {place} has cleared."
    if state == "withdrawn":
        return f"The alert of a jam on {place} is withdrawn."
    if jam.state == "present":
        return f"Jam on {place}: {size}."
    return f"Jam expected on {place} in {_minutes(jam.start - now)}, {jam.probability:.0%} likely: {size}."


def _minutes(seconds: float) -> str:
    return f"{max(round(seconds / 60), 1)} min"
