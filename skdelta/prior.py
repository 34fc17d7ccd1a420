"""Pretrain on synthetic series, and write a file to pass to a forecaster as ``weights``."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from skdelta.persistence.weights import Weights, shipped
from skdelta.pretraining.networks import NETWORKS
from skdelta.pretraining.stages import SIZES, Stage, pretrain

_NUMBERS = {f.name: f.default for f in fields(Stage) if isinstance(f.default, int | float)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m skdelta.prior", description=__doc__)
    parser.add_argument("output", type=Path, help="the file to write")
    parser.add_argument("--model", choices=NETWORKS, default=Stage.model)
    for name in SIZES:
        parser.add_argument(_flag(name), type=int, help="default: as in the shipped weights")
    for name, default in _NUMBERS.items():
        parser.add_argument(
            _flag(name), type=type(default), default=default, help="default: %(default)s"
        )
    parser.add_argument("--start", help="weights to go on from: a file, or 'shipped'")
    parser.add_argument("--checkpoint", type=Path, help="a file to resume from after a stop")
    parser.add_argument("--max-time", type=float, help="a budget in seconds")
    parser.add_argument("--device", default="auto")
    given = parser.parse_args(arguments)

    sizes = {name: x for name in SIZES if (x := getattr(given, name)) is not None}
    numbers = {name: getattr(given, name) for name in _NUMBERS}
    for name, x in (sizes | numbers).items():
        if x < 0 or (x == 0 and name not in ("seed", "weight_decay")):
            parser.error(f"{_flag(name)} must be above 0")
    if given.output.is_dir() or not os.access(given.output.absolute().parent, os.W_OK):
        parser.error(f"cannot write {given.output}: name a file in a folder that exists")
    try:
        start = shipped(given.model) if given.start == "shipped" else None
        start = start or (Weights.load(given.start) if given.start else None)
        stage = Stage(given.model, sizes, **numbers)
        weights = pretrain(
            stage, start, given.checkpoint, given.device, given.max_time, verbose=True
        )
    except ValueError as error:
        parser.error(str(error))
    if os.environ.get("RANK", "0") == "0":  # under torchrun, one process writes
        weights.save(given.output)
        print(f"Wrote {given.output}: {weights.stages[-1]}")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


if __name__ == "__main__":
    main()
