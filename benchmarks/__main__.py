"""Run the benchmarks and print the tables of docs/benchmarks.md."""

import argparse
from pathlib import Path

from benchmarks import lengths, speed, tables
from benchmarks.harness import ROOT, machine, publish


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=["speed", "lengths", "tables"], help="run one part")
    parser.add_argument("--tiny", action="store_true", help="a size at which the figures mean nothing, for CI")
    parser.add_argument("--out", type=Path, default=ROOT / "build", help="the folder for the plot (default: build)")
    parser.add_argument("--write", action="store_true", help="put the tables and the plot into the docs")
    options = parser.parse_args(argv)
    folder, page = (ROOT / "docs/images", ROOT / "docs/benchmarks.md") if options.write else (options.out, None)
    folder.mkdir(parents=True, exist_ok=True)

    publish([("machine", machine("KDEpy", "crepes", "mapie", "statsmodels", "scikit-learn"))], page)
    parts = {
        "speed": speed.run(options.tiny, folder / "scaling.png"),
        "lengths": lengths.run(options.tiny),
        "tables": tables.run(options.tiny),
    }
    for name in [options.only] if options.only else parts:
        publish(parts[name], page)


if __name__ == "__main__":
    main()
