"""Which weights a fit starts from."""

import os
from typing import Any, NamedTuple

import numpy as np

from skdelta.prior.weights import Weights, shipped


class Start(NamedTuple):
    weights: Weights
    name: str  # as ``weights_`` gives it


def choose_start(
    asked: str | os.PathLike | None,
    part: str | None,
    given: dict[str, Any],
    defaults: dict[str, Any],
    misfit: str | None,
) -> Start | None:
    """Shipped weights serve only where they fit. A file sets what was left at its default.

    ``part`` is what the forecaster takes pretrained, and ``misfit`` is why it cannot this time.
    """
    if asked is None or (asked == "auto" and (part is None or misfit)):
        return None
    if asked == "auto" and part is not None:
        return (
            None if _differing(given, shipped(part).settings) else Start(shipped(part), "shipped")
        )
    weights = Weights.load(asked)
    if weights.model != part:
        misfit = f"they are for --model {weights.model}, and this forecaster takes {part or 'none'}"
    elif clashes := sorted(_differing(given, weights.settings) & _differing(given, defaults)):
        misfit = "they need " + ", ".join(f"{x}={weights.settings[x]!r}" for x in clashes)
    if misfit:
        raise ValueError(
            f"The weights in {asked} do not fit: {misfit}. Change that, or set weights=None."
        )
    return Start(weights, os.fspath(asked))


def _differing(given: dict[str, Any], other: dict[str, Any]) -> set[str]:
    return {name for name, x in other.items() if not np.array_equal(given[name], x)}
