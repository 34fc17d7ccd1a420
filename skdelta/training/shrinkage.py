"""Decide how far to move from the starting weights, given the gain measured on the hold-out.

A small hold-out can favour the trained weights by chance. The final weights are therefore a linear
interpolation, ``start + blend_weight * (trained - start)``. The evidence is

    gain = log(validation loss at the start / best validation loss)

and its sampling variance. There are two rules:

- If the start is good already (the plan has a ``probe_step``), a one-sided z-test decides. The
  blend weight is 0 unless the gain exceeds 1.3 standard errors.
- Otherwise the blend weight is about ``gain**2 / (gain**2 + variance)``, the linear shrinkage
  factor for an estimate with that signal-to-noise ratio. The sample size bounds it on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from skdelta.training.plan import Plan, Progress

# The assumed standard deviation of the gain on a single forecast. It sets a floor under the
# variance, which a few validation batches would often underestimate. It is smaller in fine-tuning,
# where the two networks that are compared are much alike.
_GAIN_DEVIATION = 0.3
_FINE_TUNING_GAIN_DEVIATION = 0.15

# A gain of this many standard errors is promising enough to go on training.
_PROMISING_Z = 0.5
# A gain of this many standard errors is significant. Chance passes it one time in ten.
_SIGNIFICANT_Z = 1.3

# On little data the last quarter of the way is overfitting, so the blend weight is capped at 0.75.
# Half of that margin is left when the hold-out amounts to ``_SMALL_SAMPLE`` forecasts.
_OVERFITTING_MARGIN = 0.25
_SMALL_SAMPLE = 10
# With this many forecasts in the hold-out, the blend weight is at least one half.
_LARGE_SAMPLE = 40
# Blend weights beyond these limits are rounded to 0 and to 1.
_ROUND_DOWN_AT = 0.1
_ROUND_UP_ABOVE = 0.9


class Gain(NamedTuple):
    """The improvement in validation loss of the best weights over the starting ones."""

    log_ratio: float  # log(loss at the start / best loss)
    variance: float  # The sampling variance of ``log_ratio``.

    @property
    def standard_error(self) -> float:
        return self.variance**0.5

    @property
    def is_unpromising(self) -> bool:
        """Tell whether the gain is too small for further training to be worth its time."""
        return self.log_ratio < _PROMISING_Z * self.standard_error

    @property
    def significance_threshold(self) -> float:
        """Return the log ratio that a gain must exceed to be significant."""
        return _SIGNIFICANT_Z * self.standard_error


def measure_gain(plan: Plan, progress: Progress) -> Gain:
    """Return the gain so far, with the larger of its assumed and its observed variance."""
    _, _, starting_loss = progress.history[0]
    log_ratio = math.log((starting_loss + 1e-12) / (progress.best_loss + 1e-12))

    deviation = (
        _FINE_TUNING_GAIN_DEVIATION * plan.blend_weight if plan.probe_step else _GAIN_DEVIATION
    )
    variance = deviation**2 / (plan.n_independent_forecasts or math.inf)
    n_batches = len(progress.gains)
    if n_batches > 1:
        observed_variance = float(np.var(progress.gains, ddof=1)) / n_batches
        variance = max(variance, observed_variance)
    return Gain(log_ratio, variance)


def choose_blend_weight(plan: Plan, progress: Progress, has_hold_out: bool) -> float:
    """Return the share of the way from the starting weights to the trained ones, from 0 to 1."""
    if not has_hold_out or plan.n_independent_forecasts is None:
        return plan.blend_weight
    gain = measure_gain(plan, progress)
    if plan.probe_step:
        return progress.blend_weight if gain.log_ratio > gain.significance_threshold else 0.0

    ceiling = 1 - _OVERFITTING_MARGIN * _SMALL_SAMPLE / (
        _SMALL_SAMPLE + plan.n_independent_forecasts
    )
    # On much data a small gain is seldom due to chance, and the refit has the latest rows to learn.
    floor = 1 / (1 + (_LARGE_SAMPLE / plan.n_independent_forecasts) ** 2)
    signal = gain.log_ratio**2
    blend_weight = max(ceiling * signal / (signal + gain.variance), floor)
    if blend_weight > _ROUND_UP_ABOVE:
        return 1.0
    return blend_weight if blend_weight > _ROUND_DOWN_AT else 0.0
