"""When two worlds of one name cannot be linked."""

from datetime import UTC, datetime

from stm_server.memory.world import World
from stm_server.protocol.peers import Terms


def terms_of(world: World, *, keeps_time: bool, centre: bool) -> Terms:
    """An origin without a zone is not read in the machine's, which may differ between the memories."""
    settings, origin = world.settings, world.settings.origin
    return Terms(
        interval=settings.interval,
        clock=settings.clock,
        origin=origin and origin.replace(tzinfo=origin.tzinfo or UTC),
        now=world.now,
        keeps_time=keeps_time,
        centre=centre,
        digest=world.digest,
    )


def disagreement(names: tuple[str, str], own: Terms, other: Terms, max_lateness: float) -> str | None:
    """Both sides are named, since the peer is told the same words."""
    here, there = (repr(name) for name in names)
    if own.interval != other.interval:
        return f"the interval is {own.interval:g} s at {here} and {other.interval:g} s at {there}"
    if own.clock != other.clock:
        return f"the clock is {own.clock!r} at {here} and {other.clock!r} at {there}"
    if own.origin != other.origin:
        return f"the clock's origin is {_date(own.origin)} at {here} and {_date(other.origin)} at {there}"
    # A late letter can only seem behind, so it is the slower memory that judges.
    allowed_s = own.interval if own.clock == "wall" else max(max_lateness, own.interval)
    if own.keeps_time and other.keeps_time and other.now > own.now + allowed_s:
        return f"the clock at {there} is more than {allowed_s:g} s ahead of that at {here}"
    return None


def _date(origin: datetime | None) -> str:
    return origin.isoformat() if origin else "not set"
