"""Run benchmarks, and write each result into its table in docs/benchmarks.md."""

import argparse
from pathlib import Path

import torch

from examples.benchmarks import accuracy, published, report, scale, speed
from examples.benchmarks.part import Options

PARTS = accuracy.PARTS | published.PARTS | speed.PARTS | scale.PARTS


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of the data files")
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")

    torch.set_num_threads(given.threads)
    options = Options(given.data, given.seeds, given.only)
    for part in given.parts or accuracy.PLOTTED:
        for row, scores in PARTS[part](options):
            print(part, "|", row, "|", report.record(part, row, scores), flush=True)
    if set(given.parts or accuracy.PLOTTED) & set(accuracy.PLOTTED):
        report.plot(accuracy.PLOTTED)


if __name__ == "__main__":
    main()
