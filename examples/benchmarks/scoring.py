"""Fit a forecaster under a protocol, and score it. Peers' forecasts get the same scores."""

import time
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from numpy import ndarray
from sktime.split import ExpandingWindowSplitter

from examples.benchmarks.datasets import Competition, Rolling, as_panel
from examples.benchmarks.options import Scores

LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]
DECILES = [n / 10 for n in range(1, 10)]
STRIDE = 25  # Thinned origins are this far apart. It is prime to 24, so they visit every hour.


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return the function's result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def median_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """Return the median seconds of a call, after one call to warm up."""
    function()
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def pinball(truth: ndarray, quantiles: ndarray) -> ndarray:
    """Return twice the pinball loss of quantiles (..., 9), averaged over the ``DECILES``."""
    error = truth[..., None] - quantiles
    return 2 * (error * (np.array(DECILES) - (error < 0))).mean(axis=-1)


def coverages(truth: ndarray, quantiles: ndarray) -> Scores:
    """Measure the coverage of the two intervals in quantiles (..., LEVELS)."""
    return {
        name: float(((quantiles[..., i] <= truth) & (truth <= quantiles[..., -1 - i])).mean())
        for name, i in (("80% covers", 1), ("95% covers", 0))
    }


def competition_scores(data: Competition, quantiles: ndarray) -> Scores:
    """Score quantiles (series, horizon, LEVELS) as the M4 competition does."""
    truth = data.test
    low, _, median, _, high = np.moveaxis(quantiles, -1, 0)
    scale = np.array([[np.abs(y[data.sp :] - y[: -data.sp]).mean()] for y in data.train])
    error = np.abs(truth - median)
    # The interval score charges 2 / 0.05 for each unit by which the 95% interval misses.
    interval = high - low + 40 * ((low - truth).clip(0) + (truth - high).clip(0))
    return {
        "sMAPE": (200 * error / (np.abs(truth) + np.abs(median))).mean(),
        "MASE": (error / scale).mean(),
        "MSIS": (interval / scale).mean(),
    } | coverages(truth, quantiles)


def rolling_scores(data: Rolling, everywhere: ndarray | None, thinned: ndarray) -> Scores:
    """Score medians (origins, horizon, columns) at every origin, and quantiles at thinned ones."""
    scores = {}
    truth = data.truth(data.origins[::STRIDE])
    if everywhere is not None:
        error = data.truth(data.origins) - everywhere
        scores = {"MSE": (error**2).mean(), "MAE": np.abs(error).mean()}
    return (
        scores
        | {"thinned MSE": ((truth - thinned[..., 2]) ** 2).mean()}
        | coverages(truth, thinned)
    )


def run_competition(model: Any, data: Competition) -> Scores:
    model = model.clone().set_params(sp=data.sp)
    fit = timed(model.fit, as_panel(data.train), fh=data.horizon)[1]
    quantiles, predict = timed(model.predict_quantiles, alpha=LEVELS)
    scores = competition_scores(data, quantiles.to_numpy().reshape(*data.test.shape, -1))
    return scores | {"fit, s": fit, "predict, s": predict}


def fit_rolling(model: Any, data: Rolling) -> tuple[Any, float]:
    """Fit and time a clone. The validation rows stop and calibrate it, but are not trained on."""
    model = model.clone().set_params(validation_size=data.n_seen - data.n_train, refit=False)
    return timed(model.fit, data.y[: data.n_seen], fh=data.horizon)


def medians_everywhere(model: Any, data: Rolling) -> ndarray:
    """Return the medians (origins, horizon, columns) at every test origin."""
    parts = []
    y = data.y
    # The table of ``update_predict`` grows with the square of the origins, so they go in batches.
    for start in range(0, len(data.origins), 500):
        origins = data.origins[start : start + 500]
        cv = ExpandingWindowSplitter(range(1, data.horizon + 1), initial_window=int(origins[0]))
        table = model.update_predict(y[: origins[-1] + data.horizon], cv, update_params=False)
        table = table.to_numpy().reshape(len(table), len(origins), -1)
        origin_numbers = np.arange(len(origins))[:, None]
        parts.append(table[origin_numbers + np.arange(data.horizon), origin_numbers])
    return np.concatenate(parts)


def thinned_quantiles(model: Any, data: Rolling, recalibrate: bool = True) -> ndarray:
    """Return quantiles (thinned origins, horizon, columns, LEVELS), updating with no training."""
    model = deepcopy(model)
    by_origin = []
    model.calibrate = recalibrate  # ``set_params`` would forget the fit.
    for origin in data.origins[::STRIDE]:
        model.update(data.y[origin - STRIDE : origin], update_params=False)
        quantiles = model.predict_quantiles(alpha=LEVELS).to_numpy()
        by_origin.append(quantiles.reshape(data.horizon, -1, len(LEVELS)))
    return np.stack(by_origin)


def run_rolling(model: Any, data: Rolling, is_slow: bool = False) -> Scores:
    """Fit and score a model. A slow one gets only the thinned origins, with recalibration."""
    model, fit = fit_rolling(model, data)
    everywhere = None if is_slow else medians_everywhere(model, data)
    scores = rolling_scores(data, everywhere, thinned_quantiles(model, data))
    if not is_slow:
        fixed = rolling_scores(data, None, thinned_quantiles(model, data, recalibrate=False))
        scores["80% covers, fixed"] = fixed["80% covers"]
    return scores | {"fit, s": fit}
