"""Run one ridge regression for all columns, from a centred window to the horizon."""

import numpy as np
from numpy import ndarray
from sklearn.linear_model import Ridge

from examples.benchmarks.datasets import Rolling
from examples.benchmarks.options import Scores
from examples.benchmarks.scoring import LEVELS, STRIDE, rolling_scores, timed

_CONTEXT = 512
_PENALTIES = 1e1, 1e3, 1e4, 1e5


def rolling(data: Rolling) -> Scores:
    """Score every test origin. The validation rows choose the penalty, and give the intervals."""
    values = data.y.to_numpy()
    horizon = data.horizon

    def windows(origins: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Return the centred past and future of each origin and column, and their level."""
        both = values[origins[:, None] + np.arange(-_CONTEXT, horizon)].mT
        level = both[..., :_CONTEXT].mean(axis=2, keepdims=True)
        return *np.split((both - level).reshape(-1, both.shape[2]), [_CONTEXT], axis=1), level

    def forecast(model: Ridge, origins: ndarray) -> ndarray:
        past, _, level = windows(origins)
        return (model.predict(past).reshape(*level.shape[:2], -1) + level).mT

    held_out = np.arange(data.n_train, data.n_seen - horizon + 1)
    past, future, _ = windows(np.arange(_CONTEXT, data.n_train - horizon + 1))
    models, seconds = timed(lambda: [Ridge(x).fit(past, future) for x in _PENALTIES])
    errors = {model: data.truth(held_out) - forecast(model, held_out) for model in models}
    best = min(models, key=lambda model: np.square(errors[model]).mean())
    medians = forecast(best, data.origins)
    offsets = np.quantile(errors[best], LEVELS, axis=0)
    thinned = medians[::STRIDE, ..., None] + np.moveaxis(offsets - offsets[len(LEVELS) // 2], 0, -1)
    return rolling_scores(data, medians, thinned) | {"fit, s": seconds}
