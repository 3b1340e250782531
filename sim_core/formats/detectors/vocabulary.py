"""What column names mean. Patterns match whole names in the form of `tables.key`."""

import re
from collections.abc import Sequence

from sim_core.formats.tables import key

_CLOCK = "(local|utc|gmt)?"
_OF = "(measurement|measure|observation|interval|period|count|report|record|reading|sample|data)?"
_WHEN = "(time|timestamp|datetime|dateandtime|date)"
_ID = "(id|no|nr|num|number|code|key|ref)"
_DEVICE = "(detector|det|detektor|sensor|loop|counter|vds|capteur)"
_SITE = (
    "(station|site|countpoint|countsite|countstation|location|cosit|tmc|zst|zaa?e?hlstelle|messstelle|mq"
    "|junction|intersection|meetpunt|estacion|link|edge|segment)"
)
_COUNT = (
    "(counts?|volumes?|vol|vehicles|veh|nveh|numvehicles|numberofvehicles|allmotorvehicles|anzahl|kfz|aantal"
    "|comptage|conteo)"
)
_FLOW = "(flows?|flowrate|rate|q|qkfz|intensity|intensidad|intensiteit|debit|verkehrsstae?rke|flusso)"
_SPEED = "(speeds?|spd|velocity|v|vkfz|geschwindigkeit|vitesse|velocidad|velocita|snelheid|vmed)"
_ALL = "(total|all|sum|agg|hourly)?(traffic|vehicles?|veh|carriageway)?"
_MEAN = "(avg|average|mean|agg|mittlere)?(traffic|vehicle)?"
_VEHICLES = "(veh|vehs|vehicles|kfz|fz|vtg)"
_PER_HOUR = f"(vph|{_VEHICLES}?(per|p)?(h|hr|hour)|horaire)"
_PER_INTERVAL = rf"({_VEHICLES}|{_VEHICLES}?(per)?(interval|\d+(s|sec|min|mins|minutes?)))"
_SPEED_UNITS = {
    "kmh": "(kmh|kph|kmph|kmhr|kmperh|kmperhour)",
    "mph": "(mph|mih|milesperhour)",
    "mps": "(mps|ms)",
}
_COUNT_UNIT = f"(in)?({_PER_HOUR}|{_PER_INTERVAL})?"
_SPEED_UNIT = f"(in)?({'|'.join(_SPEED_UNITS.values())})?"
_HOUR = "hour|hr|hh|hourofday|starthour|hourbeginning|stunde|heure|hora|uur"
_TIME_UNITS = {
    "s": "(s|sec|secs|seconds?)",
    "min": "(min|mins|minutes?)",
    "h": f"(h|hours|{_HOUR})",
}

# Within a role, a column that matches an earlier pattern is preferred.
_ROLES = {
    "time": (
        f"{_CLOCK}{_OF}{_WHEN}?(start|begin|from)(ing)?(time|timestamp|datetime|dateandtime)?{_CLOCK}s?",
        f"{_CLOCK}{_OF}(time|timestamp|datetime|dateandtime|timeofday){_CLOCK}(s|sec|seconds|min|minutes|h)?",
        r"t|ts|zeit|uhrzeit|zeitstempel|zeitpunkt|datumzeit|tijd|dateheure|fechahora|\d+minutes|seconds?|epoch",
        "(time)?(period|interval|slot)",
    ),
    "end": ("endtime|timeend", f"{_CLOCK}{_OF}{_WHEN}?(end|ending|to|until){_WHEN}?{_CLOCK}s?|hourending"),
    "date": (f"{_CLOCK}{_OF}(start)?date{_CLOCK}|datum|fecha|data", "day|tag|jour"),
    "year": ("year|yr|yyyy|jahr",),
    "month": ("month|m|monat", "mm"),
    "day": ("day|d|dd|dayofmonth|tag|jour",),
    "hour": (_HOUR,),
    "minute": ("minutes?|min|mm",),
    "duration": ("(duration|interval|period|intervallength)(s|sec|seconds|min|mins|minutes)",),
    "detector": (
        f"{_DEVICE}{_ID}?|id{_DEVICE}",
        f"{_SITE}{_ID}|id{_SITE}",
        _SITE,
        f"({_DEVICE}|{_SITE})name",
        "id",
    ),
    "direction": ("(travel|cardinal)?(direction|dir)(oftravel|name|seq)?|richtung|sens",),
    "lane": (f"(lane|spur|fahrstreifen|fahrspur|voie|carril|rijstrook){_ID}?",),
    "count": (f"{_ALL}{_COUNT}(total)?{_COUNT_UNIT}", f"{_ALL}{_FLOW}(total)?{_COUNT_UNIT}|vph"),
    "speed": (f"{_MEAN}{_SPEED}(avg|mean|value)?{_SPEED_UNIT}", f"{_MEAN}(mph|kmh|kph)"),
    "observed": ("(pct|percent|percentage)?observed(pct|percent)?|(is)?valid|qualitae?t|qualityindex",),
    "imputed": ("(is)?(imputed|estimated|interpolated)(flag)?",),
    "status": ("status|quality|flag|(data|quality)(flag|status)|estimationmethod",),
    "other": (
        "(avg|mean|average)?(occ|occupancy|belegung|density|headway|gap)(pct|percent)?|total|sum|summe|gesamt"
        "|weekday|dayofweek|week|notes?|comments?|remarks?|unnamed\\d+|index|lat|latitude|lon|lng|longitude",
    ),
}
_PATTERNS = {role: [re.compile(pattern) for pattern in patterns] for role, patterns in _ROLES.items()}
_ANY_ROLE = re.compile("|".join(pattern for patterns in _ROLES.values() for pattern in patterns))

VEHICLE_CLASS = re.compile("cars?|trucks?|lorries|bus(es)?|bikes?|bicycles?|motorcycles?|[hl]gvs?|[pl]kw|light|heavy")
LANE = re.compile(r"(lane|spur|fahrstreifen)\d+")
ALL_LANES = re.compile("all|alllanes|total|sum|gesamt")
NOT_MEASURED = re.compile("imputed|estimated|interpolated|filled|invalid|missing|error|fault|faulty|failed")


def meanings(name: str) -> dict[str, int]:
    """Each role that a column of this name can play, and its rank there: the lower the better."""
    word = key(name[:100])
    if not _ANY_ROLE.fullmatch(word):
        return {}
    return {
        role: rank
        for role, patterns in _PATTERNS.items()
        for rank, pattern in reversed(list(enumerate(patterns)))
        if pattern.fullmatch(word)
    }


def candidates(role: str, header: Sequence[str]) -> list[int]:
    """The columns that suit a role best."""
    ranks = {i: meanings(name)[role] for i, name in enumerate(header) if role in meanings(name)}
    best = min(ranks.values(), default=0)
    return [i for i, rank in ranks.items() if rank == best]


def split_label(name: str) -> tuple[str, str, str] | None:
    """`A7 speed (mph)` or `count_A7` as (role, label, quantity), or None if no quantity is named."""
    cuts = list(re.finditer(r"[\s_:.-]+", name[:100]))
    splits = [(name[: cut.start()], name[cut.end() :]) for cut in cuts]
    for label, quantity in (*splits, *((after, before) for before, after in reversed(splits))):
        for role in ("count", "speed", "other"):
            if label and len(quantity) > 1 and role in meanings(quantity):
                return role, label, quantity
    return None


def with_unit(name: str, unit: str) -> str:
    """A column's name joined with the cell under it, if that says what the column holds."""
    both = f"{name} {unit}"
    if not key(unit) or meanings(name):
        return both if key(unit) and meanings(name).keys() & meanings(both).keys() else name
    if split_label(name):
        return both if split_label(both) else name
    if meanings(unit).keys() & {"count", "speed"} and not re.fullmatch(_SPEED_UNIT, key(unit)):
        return both
    return next((f"{name} {role} {unit}" for role in ("count", "speed") if role in meanings(f"{role} {unit}")), name)


def count_unit(name: str) -> str | None:
    """A flow may be a count or a rate, so its name must say more."""
    word = key(name)
    if re.fullmatch(f"({_ALL}({_COUNT}|{_FLOW})(total)?(in)?)?{_PER_HOUR}|hourly.*", word):
        return "vph"
    if re.search(f"{_VEHICLES}(per|p)?(h|hr|hour)$|vph$", word):
        return "vph"
    return None if re.fullmatch(f"{_ALL}{_FLOW}(total)?|.*(flow|rate)", word) else "vehicles"


def speed_unit(name: str) -> str | None:
    return next((unit for unit, pattern in _SPEED_UNITS.items() if re.search(f"{pattern}$", key(name))), None)


def time_unit(name: str) -> str | None:
    prefix = "(time|start|begin|end|duration|interval|period|intervallength)?"
    word = key(name)
    return next(
        (unit for unit, pattern in _TIME_UNITS.items() if re.fullmatch(f"{prefix}{pattern}(ending)?", word)),
        None,
    )
