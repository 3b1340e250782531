"""What `init` writes beside a scenario, so that its detectors' places and its fit to the counts can be checked."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from adhocsim.checkup.findings import Findings, clock_text, name_of
from adhocsim.checkup.page import page
from sim_core.estimation.demand import Estimate
from sim_core.formats.detectors.sites import Site
from sim_core.formats.export import write_csv
from sim_core.network import Network


def write_checkup(folder: Path, title: str, network: Network, sites: Sequence[Site], fit: Estimate | None) -> list[str]:
    """Write the page and its tables, and return what deserves a note."""
    findings = Findings.of(fit) if fit else None
    folder.mkdir(exist_ok=True)
    (folder / "index.html").write_text(page(title, network, sites, findings), encoding="utf-8")
    if sites:
        rows = ((s.detector, s.match.link, round(s.match.distance_m, 1), s.match.doubt, s.match.rival) for s in sites)
        write_csv(folder / "sites.csv", ("detector", "link", "distance_m", "doubt", "other_link"), rows)
    if findings is None:
        return []
    counts = (
        (*((place, None) if isinstance(place, str) else place), clock_text(hour), *(round(v, 1) for v in values))
        for place, hour, *values in findings.counts()
    )
    write_csv(folder / "counts.csv", ("link", "to", "hour", "count_vph", "model_vph", "geh"), counts)
    links = zip(network.link, findings.mean_vph.round(1), findings.seen_share.round(2), strict=True)
    write_csv(folder / "links.csv", ("link", "model_vph", "counted_share"), links)
    return list(_notes(findings))


def _notes(findings: Findings) -> Iterator[str]:
    for found in findings.contradictions[:5]:
        more, fewer = (
            f"{sum(side.values()):,.0f} veh/h on {', '.join(repr(name_of(place)) for place in [*side][:6])}"
            for side in (found.more, found.fewer)
        )
        yield f"Warning: counts contradict each other at {clock_text(found.hour)}: {more}, against {fewer}."
    if findings.contradictions[5:]:
        yield f"Warning: further sets of counts that contradict each other: {len(findings.contradictions) - 5}."
    yield f"Links that no count informs: {len(findings.uninformed)} of {len(findings.mean_vph)}."
    if findings.additions:
        yield f"One more detector would help most on link {next(iter(findings.additions))!r}."
