"""Plant incidents in real and synthetic series, on which to choose the detector's settings."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.random import Generator

from skdelta.pretraining import families
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task

_KINDS = "spike", "surge", "shift", "outage", "stall", "volatility"
_SUBTLE = "stuck", "drift", "drop", "noise"
_ALL_KINDS = *_KINDS, "spike", *_SUBTLE
N_SERIES = 128
_LENGTH, _WINDOW = 4000, 200
_FILES = [
    "bizitobs_application_10S",
    "bizitobs_l2c_5T",
    "bizitobs_l2c_H",
    "jena_weather_H",
    "m_dense_H",
    "saugeen_D",
    "uci_air_quality_H",
    "epf_de_H",
    "hierarchical_sales_D",
]
_RECIPES = "machine", "machine", "demand", "idle", "coarse", "chatter", "skewed"


def series(folder: Path, number: int) -> pd.DataFrame:
    """Return a series ``y`` with two incidents, and an ``anomaly_window`` around each start."""
    rng = np.random.default_rng(number)
    y = _background(folder, number, rng)
    ordinary = y.to_numpy()
    values = y.to_numpy(copy=True)
    windows = np.zeros(len(y), int)
    for share, kind in zip((0.25, 0.65), rng.choice(_KINDS, 2), strict=True):
        start = int(len(y) * (share + 0.25 * rng.random()))
        incident = _incident(kind, ordinary, start, rng)
        values[start : start + len(incident)] = incident
        windows[start - _WINDOW // 4 : start + 3 * _WINDOW // 4] = 1
    values = values.clip(0) if y.min() >= 0 else values
    return pd.DataFrame({"y": values, "anomaly_window": windows}, y.index)


def labelled(folder: Path, number: int) -> pd.DataFrame:
    """Return a series ``y`` of random length with a few incidents, flagged in ``anomaly``."""
    rng = np.random.default_rng([number, 1])
    y = _background(folder, number, rng)[: rng.choice([750, 1500, _LENGTH, _LENGTH])]
    ordinary = y.to_numpy()
    values = y.to_numpy(copy=True)
    labels = np.zeros(len(y), int)
    # Each incident starts within a span, in shares of the series. Three series in ten also have
    # one among the rows that the detector is fitted on.
    spans = [(0.22, 0.22 + 0.72)] * rng.integers(1, 5)
    if rng.random() >= 0.7:
        spans.insert(0, (0.05, 0.05))
    for earliest, latest in spans:
        start = int(len(y) * rng.uniform(earliest, latest))
        kind = rng.choice(_ALL_KINDS)
        draw_incident = _subtle_incident if kind in _SUBTLE else _incident
        incident = draw_incident(kind, ordinary, start, rng)
        rows = np.s_[start : start + min(len(incident), len(y) // rng.choice([12, 40, 150]))]
        size = 1 if kind in ("stall", "outage", *_SUBTLE) else rng.uniform(0.5, 1)
        values[rows] += size * (incident[: len(values[rows])] - ordinary[rows])
        labels[rows] = 1
    values = values.clip(0) if y.min() >= 0 else values
    return pd.DataFrame({"y": values, "anomaly": labels}, y.index)


def _subtle_incident(kind: str, ordinary: ndarray, start: int, rng: Generator) -> ndarray:
    """Draw the values of an incident that may stay within the series' usual range."""
    values = ordinary[start : start + int(rng.integers(30, 400))]
    noise = np.quantile(np.abs(np.diff(ordinary)), 0.9) + 0.1 * ordinary.std()
    middle = np.median(ordinary)
    match kind:
        case "stuck":
            return 0 * values + values[0]
        case "drift":
            size = rng.choice([-1, 1]) * ordinary.std() * rng.uniform(3, 6)
            return values + size * np.linspace(0.2, 1, len(values))
        case "drop":
            return middle + (values - middle).clip(max=0) - rng.uniform(1.5, 4) * noise
    return values + noise * rng.uniform(1.5, 4) * rng.standard_normal(len(values))


def _background(folder: Path, number: int, rng: Generator) -> pd.Series:
    """Return a series with no incident: a stretch of a real one, or a synthetic one."""
    source = number % (len(_FILES) + len(_RECIPES))
    if source >= len(_FILES):
        values = _synthetic(_RECIPES[source - len(_FILES)], Parts(rng, 1, _LENGTH))[0]
        return pd.Series(values, pd.date_range("2024", periods=_LENGTH, freq="5min"), float)
    frame = _read(folder / "suite" / f"{_FILES[source]}.csv.gz")
    y = frame.loc[rng.choice(frame.index.unique("id")), "y"]
    y = y.iloc[rng.integers(max(len(y) - _LENGTH, 1)) :][:_LENGTH]
    return y.mask(y == -9999).ffill().bfill().astype(float)


def _synthetic(recipe: str, draw: Parts) -> ndarray:
    """Draw a machine's metric, with the quiet spells and bursts that the real series here lack."""
    busy = np.exp(0.4 * draw.pattern(288) + 0.5 * draw.smooth(draw.log_uniform(30, 500)))
    match recipe:
        case "idle":
            return (draw.regimes(draw.log_uniform(2, 10)) > 2.3 - 0.5 * busy) * np.exp(
                0.6 * draw.white_noise()
            )
        case "coarse":
            jobs = draw.happens(0.005) * draw.log_uniform(5, 30) * np.exp(0.3 * draw.white_noise())
            return np.rint(2 + 0.2 * busy * draw.white_noise() + jobs).clip(1)
        case "chatter":
            return draw.rng.poisson(
                draw.log_uniform(0.3, 50) * busy * (1 + 3 * draw.bursts(100, 3)).clip(0)
            )
        case "skewed":
            return busy * draw.rng.gamma(draw.log_uniform(1.5, 20), size=busy.shape)
    return getattr(families, recipe)(draw, Task("five minutes", 288, 288, 105_192, _LENGTH, 1))


def _incident(kind: str, ordinary: ndarray, start: int, rng: Generator) -> ndarray:
    """Draw the values of a clear incident, sized by the series' own furthest deviation."""
    length = int(rng.integers(1, 4) if kind == "spike" else rng.integers(15, 120))
    values = ordinary[start : start + length]
    middle = np.median(ordinary)
    extreme = np.abs(ordinary - middle).max()
    match kind:
        case "spike":
            return 0 * values + middle + extreme * rng.uniform(0.8, 2.5)
        case "surge":
            return values + extreme * rng.uniform(0.7, 2) * np.hanning(len(values))
        case "shift":
            return values + extreme * rng.uniform(0.4, 1)
        case "outage":
            return ordinary.min() - 0.2 * np.ptp(ordinary) * rng.random() + 0.05 * (values - middle)
        case "stall":
            return 0 * values + np.quantile(ordinary, rng.choice([0.05, 0.98]))
    return values + extreme * rng.uniform(0.2, 0.6) * rng.standard_normal(len(values))


@cache
def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["time"], index_col=["id", "time"])
