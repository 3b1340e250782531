"""The page itself. It is one file, with no script."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files

from adhocsim.checkup.drawings import Map, scatter
from adhocsim.checkup.findings import Compared, Findings, clock_text, name_of
from sim_core.estimation.coverage import INFORMED_SHARE
from sim_core.estimation.demand import GOOD_GEH
from sim_core.estimation.roads import Place
from sim_core.formats.detectors.sites import Site
from sim_core.network import Network

_MOST_ROWS = 1000
_MOST_CLOSE_UPS = 120


def page(title: str, network: Network, sites: Sequence[Site], findings: Findings | None) -> str:
    roads = Map(network)
    sections = [*(_sites(roads, sites) if sites else ()), *(_fit(network, roads, findings) if findings else ())]
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{(files("adhocsim.checkup") / "page.css").read_text(encoding="utf-8")}</style>
<h1>{escape(title)}</h1>
{"".join(sections)}
</html>
"""


def _sites(roads: Map, sites: Sequence[Site]) -> Iterator[str]:
    doubtful = [site for site in sites if site.match.doubt]
    matched = {site.match.link: "counted" for site in sites if site.match.link}
    yield _section(
        "Detectors",
        f"{sum(site.match.link is not None for site in sites)} of {len(sites)} are on a link, and {len(doubtful)} are "
        "doubtful. To overrule a match, give the detector a link in your table. All are listed in sites.csv.",
        _legend({"counted": "link with a detector", "site": "detector and its bearing", "doubtful": "doubtful"}),
        roads.whole("The detectors on the network", matched, sites),
    )
    cards = [
        f"<figure>{roads.close_up(site, site.point)}<figcaption><b>{escape(site.detector)}</b> on "
        f"{escape(site.match.link or 'no link')}: {escape(site.match.doubt)}.</figcaption></figure>"
        for site in doubtful[:_MOST_CLOSE_UPS]
        if site.point
    ]
    if cards:
        legend = _legend({"counted": "the link chosen", "rival": "the other link"})
        text = "North is up." + f" These are the first {len(cards)}." * (len(cards) < len(doubtful))
        yield _section("Doubtful detectors", text, legend, f'<div class="cards">{"".join(cards)}</div>')


def _fit(network: Network, roads: Map, findings: Findings) -> Iterator[str]:
    counts = list(findings.counts())
    worst: dict[Place, Compared] = {}
    for each in sorted(counts, key=lambda each: -each.geh):
        worst.setdefault(each.place, each)
    rows = [
        (name_of(place), clock_text(hour), f"{count_vph:,.0f}", f"{model_vph:,.0f}", f"{geh:.1f}")
        for place, hour, count_vph, model_vph, geh in worst.values()
    ]
    yield _section(
        "Fit to the counts",
        f"GEH is under {GOOD_GEH:g}, inside the band, for {findings.estimate.good_share:.1%} of {len(counts):,} hourly "
        "counts. The table has each place in its worst hour, and counts.csv has them all. These are the flows that "
        "the demand asks for. A simulation carries less where a junction cannot serve them.",
        '<div class="pair">',
        scatter(counts),
        _table(("Link or turn", "Hour", "Counted", "Model", "GEH"), rows, 1),
        "</div>",
    )
    conflicts = [
        (clock_text(found.hour), _listed(found.more), _listed(found.fewer)) for found in findings.contradictions
    ]
    yield _section(
        "Counts that contradict each other",
        "More vehicles would have to appear or vanish between these than the streets there explain. A detector is "
        "faulty or misplaced, or the map lacks a road or a car park. The model makes up the difference with trips "
        "that start or end there."
        if conflicts
        else "None were found.",
        _table(("Hour", "These count more, veh/h", "than these allow"), conflicts, 3),
    )
    links, uninformed = network.links, findings.uninformed
    kinds = {links[i].id: "uninformed" for i in uninformed}
    kinds |= {place: "counted" for place in worst if isinstance(place, str)}
    suspects = (place for found in findings.contradictions for place in (*found.more, *found.fewer))
    kinds |= {place if isinstance(place, str) else place[0]: "rival" for place in suspects}
    additions = [
        (f"{number}. {link}", network.link[link].name, f"{share:.0%}")
        for number, (link, share) in enumerate(findings.additions.items(), 1)
    ]
    guesses = [(links[i].id, links[i].name, f"{findings.mean_vph[i]:,.0f}") for i in uninformed]
    yield _section(
        "What the counts leave open",
        f"No count informs {len(uninformed):,} of {len(links):,} links: under {INFORMED_SHARE:.0%} of their traffic is "
        "counted anywhere on its way, so their flows follow from the classes of the roads. The numbers mark where "
        "further detectors would help most, in turn.",
        _legend({"counted": "counted", "rival": "contradicted", "": "informed", "uninformed": "not informed"}),
        roads.whole("What the counts inform", kinds, pins=list(findings.additions)),
        '<div class="pair">',
        _table(("Next detector", "Street", "Uncertainty removed"), additions, 2),
        _table(("Link that no count informs", "Street", "Guess, veh/h"), guesses, 2),
        "</div>",
    )


def _listed(counts: Mapping[Place, float]) -> str:
    return ", ".join(f"{name_of(place)} ({vph:,.0f})" for place, vph in counts.items())


def _section(title: str, text: str, *parts: str) -> str:
    return f"<section><h2>{title}</h2><p>{escape(text)}</p>{''.join(parts)}</section>\n"


def _legend(labels: Mapping[str, str]) -> str:
    keys = (f'<span><i class="{kind}"></i>{label}</span>' for kind, label in labels.items())
    return f'<p class="legend">{"".join(keys)}</p>'


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]], first_number: int) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        kinds = ["", ' class="number"']
        return f"<tr>{''.join(f'<{tag}{kinds[i >= first_number]}>{escape(cell)}' for i, cell in enumerate(cells))}"

    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    return f'<div class="rows" tabindex="0"><table>{line("th", columns)}{body}</table></div>' if rows else ""
