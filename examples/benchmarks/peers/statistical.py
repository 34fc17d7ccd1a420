"""Run seasonal naive, and statsforecast's AutoETS and AutoTheta."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri

from examples.benchmarks.datasets import Competition, Rolling, long_frame
from examples.benchmarks.options import Scores
from examples.benchmarks.scoring import LEVELS, STRIDE, competition_scores, rolling_scores, timed

_ETS_HISTORY = 1008  # AutoETS reads this many hours of a long series.


def alone(name: str, y: ndarray, sp: int, horizon: int) -> ndarray:
    """Forecast one series' deciles (horizon, 9) by the statsforecast model of that name."""
    from statsforecast import models

    levels = [20, 40, 60, 80]
    outputs = getattr(models, name)(season_length=sp).forecast(y, horizon, level=levels)
    keys = [*(f"lo-{x}" for x in levels[::-1]), "mean", *(f"hi-{x}" for x in levels)]
    return np.stack([outputs[key] for key in keys], axis=-1)


def ets_competition(data: Competition) -> Scores:
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    peer = StatsForecast([AutoETS(data.sp)], freq=1, n_jobs=torch.get_num_threads())
    fit = timed(peer.fit, long_frame(data.train))[1]
    forecast, predict = timed(peer.predict, data.horizon, level=[80, 95])
    columns = [f"AutoETS{end}" for end in ("-lo-95", "-lo-80", "", "-hi-80", "-hi-95")]
    quantiles = forecast[columns].to_numpy().reshape(*data.test.shape, -1)
    return competition_scores(data, quantiles) | {"fit, s": fit, "predict, s": predict}


def ets_rolling(data: Rolling) -> Scores:
    from statsforecast.models import AutoETS

    def forecast(model: Any, column: ndarray, origin: int) -> ndarray:
        outputs = model.forward(
            column[origin - _ETS_HISTORY : origin], data.horizon, level=[80, 95]
        )
        return np.stack([outputs[key] for key in ("lo-95", "lo-80", "mean", "hi-80", "hi-95")], -1)

    columns = np.ascontiguousarray(data.y.to_numpy().T)
    seen = columns[:, data.n_seen - _ETS_HISTORY : data.n_seen]
    models, fit = timed(lambda: [AutoETS(data.sp).fit(column) for column in seen])
    thinned = [
        np.stack([forecast(*pair, origin) for pair in zip(models, columns, strict=True)], axis=1)
        for origin in data.origins[::STRIDE]
    ]
    return rolling_scores(data, None, np.stack(thinned)) | {"fit, s": fit}


def seasonal_naive(
    past: ndarray, sp: int, horizon: int, levels: Sequence[float] = LEVELS
) -> ndarray:
    """Return quantiles (horizon, ..., levels), with a seasonal random walk's normal intervals."""
    steps = np.arange(horizon)
    deviation = np.sqrt(((past[sp:] - past[:-sp]) ** 2).sum(axis=0) / max(len(past) - sp, 1))
    spread = np.multiply.outer(np.sqrt(steps // sp + 1), deviation)
    return past[-sp:][steps % sp, ..., None] + spread[..., None] * ndtri(levels)


def naive_competition(data: Competition) -> Scores:
    quantiles = np.stack([seasonal_naive(y, data.sp, data.horizon) for y in data.train])
    return competition_scores(data, quantiles)


def naive_rolling(data: Rolling) -> Scores:
    values = data.y.to_numpy()
    quantiles = np.stack([seasonal_naive(values[:t], data.sp, data.horizon) for t in data.origins])
    return rolling_scores(data, quantiles[..., 2], quantiles[::STRIDE])
