"""Run MLForecast with LightGBM. The validation rows choose its settings and its intervals."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from examples.benchmarks.datasets import Competition, Rolling, long_frame
from examples.benchmarks.options import Scores
from examples.benchmarks.scoring import LEVELS, STRIDE, competition_scores, rolling_scores, timed

_HISTORY = 400  # The lags and differences need this many rows.
_GRID = [
    {"differenced": differenced, "n_estimators": n_estimators, "objective": objective}
    for differenced, n_estimators, objective in product((False, True), (150, 600), ("l1", "l2"))
]


def competition(data: Competition) -> Scores:
    """Tune on the last horizon of the training rows, refit on them all, and score the test."""
    horizon, sp = data.horizon, data.sp
    earlier = [y[:-horizon] for y in data.train]
    scale = np.array([[np.abs(y[sp:] - y[:-sp]).mean()] for y in data.train])

    def errors(settings: dict[str, Any]) -> ndarray:
        peer = _peer(sp, 1, **settings)
        # A series too short for the lags must still be forecast, so their gaps stay in.
        forecast = peer.fit(long_frame(earlier), dropna=False).predict(horizon)
        truth = np.array([y[-horizon:] for y in data.train])
        return (truth - forecast.iloc[:, 2].to_numpy().reshape(truth.shape)) / scale

    (settings, offsets), tuning = timed(_choose, errors)
    peer, fit = timed(_peer(sp, 1, **settings).fit, long_frame(data.train), dropna=False)
    forecast, predict = timed(peer.predict, horizon)
    medians = forecast.iloc[:, 2].to_numpy().reshape(*data.test.shape, 1)
    quantiles = medians + scale[..., None] * offsets
    return competition_scores(data, quantiles) | {"fit, s": tuning + fit, "predict, s": predict}


def rolling(data: Rolling) -> Scores:
    """Fit on the training rows, tune on the validation rows, and score every test origin."""
    training = data.before(np.array([data.n_train]), data.n_train)
    held_out = np.arange(data.n_train, data.n_seen - data.horizon + 1, STRIDE)

    def fitted(settings: dict[str, Any]) -> Any:
        return _peer(data.sp, "h", **settings).fit(training)

    def medians(peer: Any, origins: ndarray) -> ndarray:
        forecast = peer.predict(data.horizon, new_df=data.before(origins, _HISTORY))
        return forecast.iloc[:, 2].to_numpy().reshape(len(origins), -1, data.horizon).swapaxes(1, 2)

    (settings, offsets), tuning = timed(
        _choose, lambda settings: data.truth(held_out) - medians(fitted(settings), held_out)
    )
    peer, fit = timed(fitted, settings)
    everywhere = medians(peer, data.origins)
    thinned = everywhere[::STRIDE, ..., None] + offsets
    return rolling_scores(data, everywhere, thinned) | {"fit, s": tuning + fit}


def for_sales(freq: str) -> Any:
    """Build a peer for daily or weekly sales: 100 trees with a Poisson loss, and no tuning."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    threads = torch.get_num_threads()
    is_daily = freq == "D"
    trees = LGBMRegressor(objective="poisson", n_jobs=threads, random_state=0, verbose=-1)
    windows = (7, 28, 91) if is_daily else (4, 13, 26)
    return MLForecast(
        [trees],
        freq=freq,
        lags=[1, 7, 14, 28] if is_daily else [1, 2, 3, 4],
        lag_transforms={1: [RollingMean(n, min_samples=n if is_daily else 1) for n in windows]},
        date_features=["dayofweek", "day", "month"] if is_daily else ["month"],
        num_threads=threads,
    )


def _choose(errors: Callable[[dict[str, Any]], ndarray]) -> tuple[dict[str, Any], ndarray]:
    """Return the best settings, and their errors' quantiles at each step, less the median."""
    trials = ((settings, errors(settings)) for settings in _GRID)
    settings, best_errors = min(trials, key=lambda trial: np.abs(trial[1]).mean())
    offsets = np.moveaxis(np.quantile(best_errors, LEVELS, axis=0), 0, -1)
    return settings, offsets - offsets[..., 2:3]


def _peer(sp: int, freq: str | int, differenced: bool, **settings: Any) -> Any:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import ExponentiallyWeightedMean, RollingMean
    from mlforecast.target_transforms import Differences, LocalStandardScaler

    warnings.filterwarnings("ignore", "Found null values")  # LightGBM reads them as missing.
    threads = torch.get_num_threads()
    is_hourly = sp == 24
    trees = LGBMRegressor(
        learning_rate=0.05, num_leaves=63, n_jobs=threads, random_state=0, verbose=-1, **settings
    )
    seasons = [2, 3, 4, 5, 6, 7, 14] if is_hourly else [2]
    lag = sp if is_hourly else 1  # A monthly series may have no whole season to spare.
    transforms = [Differences([lag])] if differenced else []
    # The dated data come standardised, and a new window must not be scaled afresh.
    if freq == 1:
        transforms.append(LocalStandardScaler())
    return MLForecast(
        [trees],
        freq=freq,
        lags=[*range(1, sp + 2), *(sp * n for n in seasons)],
        lag_transforms={1: [RollingMean(sp), ExponentiallyWeightedMean(0.3)]},
        date_features=[] if freq == 1 else ["hour", "dayofweek"],
        target_transforms=transforms or None,
        num_threads=threads,
    )
