"""Run benchmarks, and write each result into its table in docs/benchmarks.md."""

import argparse
from pathlib import Path

import torch

from examples.benchmarks import (
    accuracy,
    anomalies,
    cold_start,
    demand,
    field,
    judgements,
    one_series,
    published,
    report,
    scale,
    situations,
    speed,
    suite,
)
from examples.benchmarks.options import Options

_MODULES = (
    suite,
    field,
    demand,
    situations,
    judgements,
    one_series,
    anomalies,
    accuracy,
    published,
    speed,
    cold_start,
    scale,
)
PARTS = {name: part for module in _MODULES for name, part in module.PARTS.items()}
_CAN_VALIDATE = (
    "suite",
    "field",
    "demand",
    "orange_juice",
    "situations",
    "one_series",
    "anomalies",
    "incidents",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="+", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of the data files")
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--tasks", default="", help="the same for tasks, frequencies or files")
    parser.add_argument("--validation", action="store_true", help="leave the test data alone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if arguments.validation and set(arguments.parts) - set(_CAN_VALIDATE):
        parser.error(f"--validation is for the parts {', '.join(_CAN_VALIDATE)}")

    torch.set_num_threads(arguments.threads)
    options = Options(
        arguments.data, arguments.seeds, arguments.only, arguments.tasks, arguments.validation
    )
    for part in arguments.parts:
        for row, scores in PARTS[part](options):
            if options.updates_the_page:
                report.record(part, row, scores)
            print(part, "|", row, "|", report.cells(scores), flush=True)


if __name__ == "__main__":
    main()
