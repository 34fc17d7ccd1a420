"""Run NeuralForecast's NHITS and PatchTST, with validation rows, early stopping and dates."""

import logging
import math
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from examples.benchmarks.datasets import Competition, Rolling, long_frame
from examples.benchmarks.options import Scores
from examples.benchmarks.scoring import LEVELS, STRIDE, competition_scores, rolling_scores, timed

TRAINER = dict.fromkeys(
    ["enable_progress_bar", "enable_model_summary", "enable_checkpointing", "logger"], False
)
_CONTEXT = 336
_STOPPING = {"max_steps": 1000, "val_check_steps": 25, "early_stop_patience_steps": 8}
_DATES = ["day_sin", "day_cos", "week_sin", "week_cos"]


def competition(name: str, data: Competition, seed: int) -> Scores:
    """Train for all the steps on all the rows, since stopping early was worse on these data."""
    is_short = min(map(len, data.train)) < _CONTEXT
    settings = {"h": data.horizon, "input_size": _CONTEXT, "random_seed": seed}
    if is_short:
        settings |= {"input_size": 2 * data.horizon, "start_padding_enabled": True}
    peer = _peer(name, 1, settings | {"max_steps": _STOPPING["max_steps"]})
    fit = timed(peer.fit, long_frame(data.train))[1]
    forecast, predict = timed(peer.predict)
    quantiles = forecast.iloc[:, 2:].to_numpy().reshape(*data.test.shape, -1)
    return competition_scores(data, quantiles) | {"fit, s": fit, "predict, s": predict}


def rolling(name: str, data: Rolling, seed: int) -> Scores:
    settings = {"h": data.horizon, "input_size": _CONTEXT, "random_seed": seed}
    if name != "PatchTST":  # PatchTST takes no covariates.
        settings["futr_exog_list"] = _DATES
    frame = _with_dates(data.before(np.array([data.n_seen]), data.n_seen))
    peer, fit = timed(_fit_to_best, name, frame, "h", data.n_seen - data.n_train, settings)
    future = data.before(data.origins + data.horizon, data.horizon).drop(columns="y")
    forecast = peer.predict(
        _with_dates(data.before(data.origins, _CONTEXT)), futr_df=_with_dates(future)
    )
    quantiles = forecast.iloc[:, 2:].to_numpy()
    quantiles = quantiles.reshape(len(data.origins), -1, data.horizon, len(LEVELS)).swapaxes(1, 2)
    return rolling_scores(data, quantiles[..., 2], quantiles[::STRIDE]) | {"fit, s": fit}


def _peer(name: str, freq: str | int, settings: dict[str, Any]) -> Any:
    """Build a peer. PatchTST gets its paper's sizes for small data, as its defaults need a GPU."""
    from neuralforecast import NeuralForecast, models
    from neuralforecast.losses.pytorch import MQLoss

    logging.disable(logging.INFO)
    settings = settings | {"loss": MQLoss(quantiles=LEVELS), "scaler_type": "standard"}
    if name == "PatchTST":
        settings |= {"hidden_size": 16, "n_heads": 4, "linear_hidden_size": 128}
        settings |= {"windows_batch_size": 64, "learning_rate": 1e-3}
    return NeuralForecast([getattr(models, name)(**settings, **TRAINER)], freq=freq)


def _fit_to_best(
    name: str, frame: pd.DataFrame, freq: str | int, n_validation: int, settings: dict[str, Any]
) -> Any:
    """Fit a peer and restore its best weights, which early stopping alone does not do."""
    from pytorch_lightning import Callback

    best: dict[str, Any] = {"loss": math.inf}

    class KeepBest(Callback):
        def on_validation_end(self, trainer: Any, model: Any) -> None:
            loss = float(trainer.callback_metrics.get("ptl/val_loss", math.inf))
            if trainer.global_step and loss < best["loss"]:
                best.update(loss=loss, weights=deepcopy(model.state_dict()))

    peer = _peer(name, freq, settings | _STOPPING)
    peer.models_init[0].trainer_kwargs.setdefault("callbacks", []).append(KeepBest())
    peer.fit(frame, val_size=n_validation, use_init_models=True)
    peer.models[0].load_state_dict(best["weights"])
    return peer


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    day = frame["ds"].dt.hour / 24
    angles = 2 * np.pi * day, 2 * np.pi * (frame["ds"].dt.weekday + day) / 7
    features = (f(angle) for angle in angles for f in (np.sin, np.cos))
    return frame.assign(**dict(zip(_DATES, features, strict=True)))
