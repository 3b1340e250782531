"""What `adhocsim advise` promises, beside what SUMO then finds: `python -m benchmarks.advice [CITY ...]`."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import adhocsim
from benchmarks.judge import CITIES, lost_a_trip_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cities", nargs="*", metavar="CITY", default=list(CITIES), help=", ".join(CITIES))
    parser.add_argument("--runs", type=int, default=3, help="of SUMO, for each figure")
    options = parser.parse_args()
    for city in options.cities:
        advice = adhocsim.advise(config := CITIES[city])
        with TemporaryDirectory() as out:
            advice.write(Path(out))
            before, after = (lost_a_trip_s(config, options.runs, *plans) for plans in ([], [Path(out, "plan.add.xml")]))
        promised = advice.summary["promised_change"]
        print(f"{city}: {before:.1f} s, then {after:.1f} s ({after / before - 1:+.0%}); promised {promised:+.0%}")


if __name__ == "__main__":
    main()
