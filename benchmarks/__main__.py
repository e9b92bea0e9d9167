"""Run the benchmarks and print the tables of docs/benchmarks.md."""

import argparse

from benchmarks import first_answer, lengths, speed, tables
from benchmarks.harness import machine, parse, publish


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=["speed", "first-answer", "lengths", "tables"], help="run one part")
    options, folder, page = parse(parser, argv, "benchmarks.md")
    publish([("machine", machine("KDEpy", "crepes", "crepes-weighted", "mapie", "statsmodels", "scikit-learn"))], page)
    parts = {
        "speed": speed.run(options.tiny, folder / "scaling.png"),
        "first-answer": first_answer.run(options.tiny),
        "lengths": lengths.run(options.tiny),
        "tables": tables.run(options.tiny),
    }
    for name in [options.only] if options.only else parts:
        publish(parts[name], page)


if __name__ == "__main__":
    main()
