"""Score the detector on labelled anomalies, in monitoring series and in NAB's files.

With ``--validation``, the series of ``planted.py`` are used instead. Those are named by numbers.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.metrics import average_precision_score

from examples.benchmarks import planted
from examples.benchmarks.options import Options, Rows, Scores
from examples.benchmarks.scoring import timed
from skdelta import DiffGPTDetector

_FITTED_SHARE = 0.15  # The detector is fitted on this share of each of NAB's files.


def anomalies(options: Options) -> Rows:
    """Count the labelled windows of NAB that hold one of the highest scores."""
    files = range(planted.N_SERIES) if options.validation else _read(options.data)["id"].unique()
    names = [name for name in files if options.wants_task(str(name))]
    run = options.cached(_run_nab)
    for row in filter(options.wants, ("distance from the median", "DiffGPTDetector")):
        by_file = pd.DataFrame([run(options.data, name, row) for name in names])
        yield row, {column: int(total) for column, total in by_file.sum().items()}


def incidents(options: Options) -> Rows:
    """Measure the mean average precision on monitoring series, fitted on their first fifth."""
    path = options.data / "incidents.csv.gz"
    files = range(planted.N_SERIES) if options.validation else pd.read_csv(path)["id"].unique()
    names = [name for name in files if options.wants_task(str(name))]
    run = options.cached(_run_incidents)
    methods = "distance from the median", "five-line rule", "DiffGPTDetector"
    for row in filter(options.wants, methods):
        by_series = pd.DataFrame([run(options.data, name, row) for name in names])
        scores = {"average precision": by_series["precision"].mean()}
        if "flagged" in by_series:
            scores["series with over 5% false flags"] = int((by_series["flagged"] > 0.05).sum())
            scores["scoring, s"] = by_series["seconds"].sum()
        yield row, scores


def five_line_rule(y: pd.Series, n_fitted: int) -> pd.Series:
    """Average each value's scaled distances from five medians, and add two smoothings of that."""
    rolling_medians = [y.rolling(width, 1).median().shift() for width in (5, 20, 100, 500)]
    medians = [y[:n_fitted].median(), *rolling_medians]
    distances = pd.concat([(y - median).abs() for median in medians], axis=1)
    fitted = distances[:n_fitted]
    usual = fitted.median().where(lambda median: median > 0, fitted.mean()).clip(1e-9)
    mean = (distances / usual).mean(axis=1)
    return mean + mean.ewm(span=8).mean() + mean.ewm(span=60).mean()


def _run_incidents(folder: Path, name: str | int, row: str) -> Scores:
    """Score one monitoring series by the method that ``row`` names."""
    if isinstance(name, int):
        rows = planted.labelled(folder, name)
    else:
        table = pd.read_csv(folder / "incidents.csv.gz", parse_dates=["time"])
        rows = table.query("id == @name").set_index("time")
    y = rows["y"]
    n_fitted = len(rows) // 5
    labels = rows["anomaly"].to_numpy()[n_fitted:]
    result = {}
    if row == "DiffGPTDetector":
        detector = DiffGPTDetector(random_state=0).fit(y[:n_fitted])
        scores, result["seconds"] = timed(detector.transform_scores, y[n_fitted:])
        result["flagged"] = detector.transform(y[n_fitted:]).to_numpy()[labels == 0].mean()
    elif row == "five-line rule":
        scores = five_line_rule(y, n_fitted)[n_fitted:]
    else:
        scores = (y[n_fitted:] - y[:n_fitted].median()).abs()
    return result | {"precision": average_precision_score(labels, np.nan_to_num(np.ravel(scores)))}


def windows_found(scores: ndarray, labels: ndarray) -> Scores:
    """Count the labelled windows that hold one of the highest scores.

    As many peaks are taken as there are windows, at least a window's length apart.
    """
    edges = np.flatnonzero(np.diff(labels, prepend=0, append=0))
    windows = [(start, stop) for start, stop in pairwise(edges) if labels[start]]
    length = max((stop - start for start, stop in windows), default=0)
    scores = np.where(np.isnan(scores), -np.inf, scores)
    peaks = []
    for _ in windows:
        peak = int(scores.argmax())
        peaks.append(peak)
        scores[max(peak - length, 0) : peak + length + 1] = -np.inf
    n_found = sum(any(start <= peak < stop for peak in peaks) for start, stop in windows)
    return {"found": n_found, "of": len(windows)}


def _run_nab(folder: Path, name: str | int, row: str) -> Scores:
    """Score one of NAB's files by the method that ``row`` names."""
    if isinstance(name, int):
        rows = planted.series(folder, name)
    else:
        rows = _read(folder).query("id == @name").set_index("time")
    y = rows["y"]
    n_fitted = int(_FITTED_SHARE * len(rows))
    if row == "DiffGPTDetector":
        scores = DiffGPTDetector(random_state=0).fit(y[:n_fitted]).transform_scores(y[n_fitted:])
    else:
        scores = (y[n_fitted:] - y[:n_fitted].median()).abs()
    return windows_found(np.ravel(scores), rows["anomaly_window"].to_numpy()[n_fitted:])


def _read(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "nab.csv.gz", parse_dates=["time"])


PARTS = {"anomalies": anomalies, "incidents": incidents}
