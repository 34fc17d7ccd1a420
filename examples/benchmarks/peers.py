"""Other libraries' forecasters, under the same protocols."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy.special import ndtri

from examples.benchmarks.datasets import Competition, Rolling, as_panel
from examples.benchmarks.part import Scores
from examples.benchmarks.scoring import LEVELS, STRIDE, competition_scores, rolling_scores, timed

TRAINER = dict.fromkeys(
    ["enable_progress_bar", "enable_model_summary", "enable_checkpointing", "logger"], False
)
_ETS_HISTORY = 1008  # hours that AutoETS reads of a long series


def neural(name: str, horizon: int, context: int, seed: int, **settings: Any) -> Any:
    """PatchTST has the sizes that its paper gives small data sets; its defaults need a GPU."""
    from neuralforecast import models
    from neuralforecast.losses.pytorch import MQLoss

    logging.disable(logging.INFO)
    settings |= {"loss": MQLoss(quantiles=LEVELS), "scaler_type": "standard", "max_steps": 1000}
    if name == "PatchTST":
        settings |= {"hidden_size": 16, "n_heads": 4, "linear_hidden_size": 128}
        settings |= {"windows_batch_size": 64, "learning_rate": 1e-3}
        if settings.get("start_padding_enabled"):
            settings["scaler_type"] = "identity"  # scaled padding would swamp its own normalisation
    return getattr(models, name)(horizon, context, random_seed=seed, **settings, **TRAINER)


def long_frame(panel: pd.DataFrame) -> pd.DataFrame:
    return panel.rename_axis(["unique_id", "ds"]).reset_index()


def neural_competition(name: str, data: Competition, seed: int) -> Scores:
    from neuralforecast import NeuralForecast

    is_short = min(map(len, data.train)) < 336
    context, settings = (
        (2 * data.horizon, {"start_padding_enabled": True}) if is_short else (336, {})
    )
    peer = NeuralForecast([neural(name, data.horizon, context, seed, **settings)], freq=1)
    fit = timed(peer.fit, long_frame(as_panel(data.train)))[1]
    forecast, predict = timed(peer.predict)
    quantiles = forecast.iloc[:, 2:].to_numpy().reshape(*data.test.shape, -1)
    return competition_scores(data, quantiles) | {"fit, s": fit, "predict, s": predict}


def neural_rolling(name: str, data: Rolling, seed: int) -> Scores:
    from neuralforecast import NeuralForecast

    context, values = 336, data.y.to_numpy()
    peer = NeuralForecast([neural(name, data.horizon, context, seed)], freq=1)
    fit = timed(peer.fit, long_frame(as_panel(values[: data.n_train].T)))[1]
    windows = values[data.origins[:, None] + np.arange(-context, 0)].swapaxes(1, 2)
    forecast = peer.predict(long_frame(as_panel(windows.reshape(-1, context))))
    quantiles = forecast.iloc[:, 2:].to_numpy().reshape(*windows.shape[:2], data.horizon, -1)
    quantiles = quantiles.swapaxes(1, 2)
    return rolling_scores(data, quantiles[..., 2], quantiles[::STRIDE]) | {"fit, s": fit}


def ets_competition(data: Competition) -> Scores:
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    peer = StatsForecast([AutoETS(data.sp)], freq=1, n_jobs=torch.get_num_threads())
    fit = timed(peer.fit, long_frame(as_panel(data.train)))[1]
    forecast, predict = timed(peer.predict, data.horizon, level=[80, 95])
    columns = [f"AutoETS{end}" for end in ("-lo-95", "-lo-80", "", "-hi-80", "-hi-95")]
    quantiles = forecast[columns].to_numpy().reshape(*data.test.shape, -1)
    return competition_scores(data, quantiles) | {"fit, s": fit, "predict, s": predict}


def ets_rolling(data: Rolling) -> Scores:
    from statsforecast.models import AutoETS

    def forecast(model: Any, column: ndarray, origin: int) -> ndarray:
        found = model.forward(column[origin - _ETS_HISTORY : origin], data.horizon, level=[80, 95])
        return np.stack([found[key] for key in ("lo-95", "lo-80", "mean", "hi-80", "hi-95")], -1)

    columns = np.ascontiguousarray(data.y.to_numpy().T)
    seen = columns[:, data.n_seen - _ETS_HISTORY : data.n_seen]
    models, fit = timed(lambda: [AutoETS(data.sp).fit(column) for column in seen])
    thinned = [
        np.stack([forecast(*pair, origin) for pair in zip(models, columns, strict=True)], axis=1)
        for origin in data.origins[::STRIDE]
    ]
    return rolling_scores(data, None, np.stack(thinned)) | {"fit, s": fit}


def seasonal_naive(past: ndarray, sp: int, horizon: int) -> ndarray:
    """(horizon, ..., LEVELS), with the normal intervals of a seasonal random walk."""
    steps = np.arange(horizon)
    deviation = np.sqrt(((past[sp:] - past[:-sp]) ** 2).mean(axis=0))
    spread = np.multiply.outer(np.sqrt(steps // sp + 1), deviation)
    return past[-sp:][steps % sp, ..., None] + spread[..., None] * ndtri(LEVELS)


def naive_competition(data: Competition) -> Scores:
    quantiles = np.stack([seasonal_naive(y, data.sp, data.horizon) for y in data.train])
    return competition_scores(data, quantiles)


def naive_rolling(data: Rolling) -> Scores:
    values = data.y.to_numpy()
    quantiles = np.stack([seasonal_naive(values[:t], data.sp, data.horizon) for t in data.origins])
    return rolling_scores(data, quantiles[..., 2], quantiles[::STRIDE])
