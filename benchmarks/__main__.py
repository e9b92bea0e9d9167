"""Run the benchmarks and print the tables of docs/reference/benchmarks.md and docs/reference/lengths.md."""

import argparse

from benchmarks import estimator, hard_tables, learned, learner, lengths, outputs, shown, speed, streams, tables
from benchmarks.harness import machine, parse, publish
from benchmarks.speed import command_line, first_answer, scores, serving

PARTS = (
    "speed",
    "serving",
    "first-answer",
    "command-line",
    "lengths",
    "learned",
    "learner",
    "scores",
    "tables",
    "hard-tables",
    "shown",
    "estimator",
    "outputs",
    "streams",
)


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    options, folder = parse(parser, argv)
    versions = machine("KDEpy", "crepes", "crepes-weighted", "mapie", "statsmodels", "scikit-learn")
    publish([("machine", versions)], options.write and not first_answer.IS_NEWEST)
    parts = {
        "speed": speed.run(options.tiny, folder / "scaling.png"),
        "serving": serving.run(options.tiny),
        "first-answer": first_answer.run(options.tiny),
        "command-line": command_line.run(options.tiny),
        "lengths": lengths.run(options.tiny),
        "learned": learned.run(options.tiny),
        "learner": learner.run(options.tiny),
        "scores": scores.run(options.tiny),
        "tables": tables.run(options.tiny),
        "hard-tables": hard_tables.run(options.tiny),
        "shown": shown.run(options.tiny),
        "estimator": estimator.run(options.tiny),
        "outputs": outputs.run(options.tiny, folder / "regions.png"),
        "streams": streams.run(options.tiny, folder / "stream.png"),
    }
    for name in [options.only] if options.only else PARTS:
        publish(parts[name], options.write)


if __name__ == "__main__":
    main()
