"""Gathers what is wrong with a feed."""

from stm_server.protocol.feeds import MAX_DETAIL, FaultKind, FeedFault


class Faults:
    """One of each kind: how often it occurred, and the first example."""

    def __init__(self) -> None:
        self._found: dict[FaultKind, tuple[str, int]] = {}

    def add(self, kind: FaultKind, detail: str, count: int = 1) -> None:
        first, before = self._found.get(kind, (detail, 0))
        self._found[kind] = first, before + count

    def drain(self) -> list[FeedFault]:
        found, self._found = self._found, {}
        return [
            FeedFault(kind=kind, detail=detail[:MAX_DETAIL].encode(errors="replace").decode(), count=count)
            for kind, (detail, count) in found.items()
        ]
