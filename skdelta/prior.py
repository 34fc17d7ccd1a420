"""Pretrain on synthetic series, and write a file to pass to a forecaster as ``weights``."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from skdelta.persistence.weights import SHIPPED, Weights
from skdelta.pretraining.stages import NETWORKS, SIZES, TRAINED_ALONE, Stage, pretrain_together

# Each numeric field of ``Stage`` is an option of the command, with the same default.
_STAGE_DEFAULTS = {
    field.name: field.default for field in fields(Stage) if isinstance(field.default, int | float)
}


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the command line."""
    parser = argparse.ArgumentParser("python -m skdelta.prior", description=__doc__)
    parser.add_argument("output", type=Path, help="the file to write; for several models, a folder")
    parser.add_argument(
        "--model",
        default=Stage.model,
        help=f"one of {', '.join(NETWORKS)}; or several that have a head, joined by commas, to "
        "train them on the same batches",
    )
    for name in SIZES:
        parser.add_argument(_flag(name), type=int, help="default: as in the shipped weights")
    for name, default in _STAGE_DEFAULTS.items():
        parser.add_argument(
            _flag(name), type=type(default), default=default, help="default: %(default)s"
        )
    parser.add_argument("--start", help="weights to go on from: a file, a folder, or 'shipped'")
    parser.add_argument("--checkpoint", type=Path, help="a file to resume from after a stop")
    parser.add_argument("--max-time", type=float, help="a budget in seconds")
    parser.add_argument("--device", default="auto")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Check the command's arguments, run one stage of pretraining, and write the weights."""
    parser = _parser()
    options = parser.parse_args(arguments)

    sizes = {name: getattr(options, name) for name in SIZES if getattr(options, name) is not None}
    numbers = {name: getattr(options, name) for name in _STAGE_DEFAULTS}
    for name, number in (sizes | numbers).items():
        if number < 0 or (number == 0 and name not in ("seed", "weight_decay")):
            parser.error(f"{_flag(name)} must be above 0")
    if options.reach > 1:
        parser.error("--reach is a share of the way, so it must be at most 1")
    models = options.model.split(",")
    if set(models) - set(NETWORKS) or (len(models) > 1 and set(models) & set(TRAINED_ALONE)):
        parser.error(f"--model must be one of {', '.join(NETWORKS)}, or several with a head")
    if len(models) > 1:
        outputs = {model: options.output / f"{model}.npz" for model in models}
    else:
        outputs = {options.model: options.output}
    for path in outputs.values():
        if path.is_dir() or not os.access(path.absolute().parent, os.W_OK):
            parser.error(f"cannot write {path}: name a file in a folder that exists")
    try:
        starts = {model: _starting_weights(options.start, model) for model in outputs}
        stage = Stage(options.model, sizes, **numbers)
        trained = pretrain_together(
            stage, starts, options.checkpoint, options.device, options.max_time, verbose=True
        )
    except ValueError as error:
        parser.error(str(error))
    if os.environ.get("RANK", "0") == "0":  # Under torchrun, only the first process writes.
        for path, weights in zip(outputs.values(), trained, strict=True):
            weights.save(path)
            print(f"Wrote {path}: {weights.stages[-1]}")


def _starting_weights(start: str | None, model: str) -> Weights | None:
    """Load the weights that ``--start`` names for a model, or return None if it names none."""
    if start is None:
        return None
    path = SHIPPED if start == "shipped" else Path(start)
    return Weights.load(path / f"{model}.npz" if path.is_dir() else path)


def _flag(name: str) -> str:
    """Spell a parameter's name as an option of the command."""
    return f"--{name.replace('_', '-')}"


if __name__ == "__main__":
    main()
