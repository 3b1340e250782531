"""Detectors matched to Hamburg's links by position: `python -m benchmarks.sites`.

Each site is put at a random point of a random link, moved by 10 m in a random direction (or, with --normal, by a
normal error of 10 m along each axis), and written as latitude and longitude with a bearing, a compass point or neither.
"""

import argparse
import math
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sim_core.formats.detectors.sites import locate_sites
from sim_core.formats.export import write_csv
from sim_core.formats.sumo import read_sumo
from sim_core.network import Link, Network
from sim_core.network.places import LinkFinder, to_degrees

HAMBURG = Path(__file__).resolve().parents[2] / "shared/data/networks/hamburg/network.net.xml.gz"
SITES, ERROR_M, BEARING_ERROR = 200, 10.0, 10.0
SPELLINGS = {
    "bearing": lambda bearing: round(bearing) % 360,
    "8 points": lambda bearing: ("N", "NE", "E", "SE", "S", "SW", "W", "NW")[round(bearing / 45) % 8],
    "4 points": lambda bearing: "NESW"[round(bearing / 90) % 4] + "B",
    "none": lambda _: "",
}


def scatter(network: Network, seed: int, normal: bool) -> list[tuple[Link, np.ndarray, float]]:
    """Each site's true link, its stated position, and the true bearing."""
    random, sites = np.random.default_rng(seed), []
    for number in random.choice(len(network.links), SITES, replace=False):
        link = network.links[number]
        pieces = np.array(list(pairwise(link.shape_m)))
        lengths = np.hypot(*(pieces[:, 1] - pieces[:, 0]).T)
        start, end = pieces[random.choice(len(pieces), p=lengths / lengths.sum())]
        error = random.normal(size=2)
        point = start + random.random() * (end - start) + ERROR_M * (error if normal else error / np.hypot(*error))
        sites.append((link, point, math.degrees(math.atan2(*(end - start)))))
    return sites


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--normal", action="store_true")
    arguments = parser.parse_args()
    network = read_sumo(HAMBURG)
    finder = LinkFinder(network)
    print("direction   matched  true link  or the next  doubtful  wrong, unwarned  opposite  opposite, unwarned")
    for name, spell in SPELLINGS.items():
        tallies = []
        for seed in range(arguments.seeds):
            sites, random = scatter(network, seed, arguments.normal), np.random.default_rng(seed)
            rows = [
                (i, *to_degrees(network.projection, *point), spell(bearing + random.normal(0, BEARING_ERROR)))
                for i, (_, point, bearing) in enumerate(sites)
            ]
            with TemporaryDirectory() as folder:
                write_csv(path := Path(folder, "sites.csv"), ("detector", "longitude", "latitude", "bearing"), rows)
                found = [site.match for site in locate_sites(path, network)]
            for (link, point, bearing), (chosen, _, doubt, _) in zip(sites, found, strict=True):
                way = next((way for way in finder.near(point, 200) if way.link == chosen), None)
                askew = abs(math.remainder(way.bearing - bearing, 360)) if way else math.nan
                joined = chosen and {link.source, link.target} & {
                    network.link[chosen].source,
                    network.link[chosen].target,
                }
                right, along, opposite = chosen == link.id, bool(joined) and askew < 45, askew > 120
                tallies.append(
                    (
                        bool(chosen),
                        right,
                        right or along,
                        bool(doubt),
                        not (right or doubt),
                        opposite,
                        opposite and not doubt,
                    )
                )
        *shares, opposite, unwarned = np.mean(tallies, axis=0)
        print(f"{name:9}", *(f"{share:10.1%}" for share in shares), f"{opposite:14.1%} {unwarned * len(tallies):12.0f}")


if __name__ == "__main__":
    main()
