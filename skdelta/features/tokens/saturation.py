"""Spread a difference that is too large for one token over the tokens that follow it.

Clipping alone would leave a lasting error in the decoded series, and above order 1 a growing one.
So the clipped excess is carried forward, and later tokens correct it. At order 1 each corrects
as much as it can. Above that, the corrections are the minimum-norm (least-squares) sequence that
brings the error and all its differences back to 0.

All quantities are in bins. In shapes, T counts the steps, R the independent columns, and k is the
order of the differences.
"""

from functools import cache

import numpy as np
from numpy import ndarray

# Plans are tabulated for at most this many lengths, which are spaced evenly in logs.
_N_PLANS = 80
# The longest plan takes this many steps.
_LONGEST_PLAN = 2**16
# Only this many of a plan's corrections are tabulated, which is enough to check their size.
_N_CHECKED_STEPS = 16


def clip_and_carry(steps: ndarray, order: int, limit: int) -> ndarray:
    """Clip k-th differences (T, R) to ``limit`` in place, and make up for it in later steps.

    Return the shortfall (T, R), which is how far the decoded series lies below the unclipped one.
    """
    shortfall = np.zeros_like(steps)
    # The first row is the present shortfall, and the others are its successive differences.
    error = np.zeros((order, steps.shape[1]))
    step = 0
    # The loop runs only from each oversized step until the error is cleared.
    for oversized_step in np.flatnonzero((np.abs(steps) > limit).any(axis=1)).tolist():
        step = max(step, oversized_step)
        while step < len(steps) and (step == oversized_step or error.any()):
            emitted = (steps[step] + _next_correction(error, limit)).clip(-limit, limit)
            # Each row is integrated one step on, and then takes what this step fell short by.
            error = error[::-1].cumsum(axis=0)[::-1] + (steps[step] - emitted)
            has_ended = np.isnan(emitted)
            error[:, has_ended] = 0
            steps[step] = emitted
            shortfall[step] = error[0]
            step += 1
    return shortfall


def _next_correction(error: ndarray, limit: int) -> ndarray:
    """Return the first correction (R,) of the shortest plan that clears the error (k, R).

    Above order 1, correcting as much as fits at once would overshoot further and further. So a plan
    must keep its corrections to about half the limit, and if none does the longest is used.
    """
    order, n_columns = error.shape
    if order == 1:
        return error[0]
    corrections = _correction_plans(order) @ error
    largest_allowed = max(limit / 2, min(2**order, limit))
    fits = np.abs(corrections).max(axis=1) <= largest_allowed
    fits[-1] = True
    shortest_plan = fits.argmax(axis=0)
    return np.rint(corrections[shortest_plan, 0, np.arange(n_columns)])


@cache
def _correction_plans(order: int) -> ndarray:
    """Tabulate the linear maps (plans, checked steps, k) from an error to its corrections.

    The plans are ordered from the shortest to the longest.
    """
    plans = []
    for n_steps in np.unique(np.geomspace(order, _LONGEST_PLAN, _N_PLANS).round().astype(int)):
        # This is the effect on the final error (k,) of a unit correction at each step.
        responses = [np.ones(n_steps)]
        for _ in range(order - 1):
            responses.insert(0, responses[0].cumsum())
        response = np.stack(responses)[:, ::-1]
        # This maps the present error to the final one, if nothing is corrected.
        drift = np.linalg.matrix_power(np.triu(np.ones((order, order))), n_steps)

        # The rows differ hugely in size, so they are scaled before the pseudo-inverse is taken.
        row_scale = response[:, :1]
        plan = np.linalg.pinv(response / row_scale) @ (drift / row_scale)
        checked_steps = np.linspace(0, n_steps - 1, _N_CHECKED_STEPS).round().astype(int)
        plans.append(plan[checked_steps])
    return np.stack(plans)
