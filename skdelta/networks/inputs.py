"""This module describes the inputs of a network, as far as the network must know them.

A network sizes its layers by an ``Inputs`` record, which it finds in ``layout.inputs``. The names
that fill the record are listed in ``features.names``, beside the code that computes them. The
constants here are the same for every model.
"""

from dataclasses import dataclass

N_OTHER_PERIODS = 2  # The most periods that a network is offered beside the main one.
CALENDAR = tuple(
    f"{wave}_{cycle}" for wave in ("cos", "sin") for cycle in ("day", "week", "month", "year")
)

# A pretrained head scales its intervals by these, which come from ``features.noise``.
NOISE = "noise_by_season", "noise_by_other_periods"


@dataclass(frozen=True)
class Inputs:
    """The names of a network's features, grouped by the tensor of the batch that holds them."""

    steps: tuple[str, ...]  # These describe each step of a window.
    baselines: tuple[str, ...]  # These are simple forecasts, as offsets from seasonal naive.
    statistics: tuple[str, ...]  # These describe a whole window.
    horizon: tuple[str, ...]  # These describe each future step.
