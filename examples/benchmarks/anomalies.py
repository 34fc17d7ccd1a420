"""Labelled anomalies in monitoring series and in NAB's files; planted ones for validation."""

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

_FITTED = 0.15  # share of each file


def anomalies(options: Options) -> Rows:
    files = range(planted.N_SERIES) if options.validation else _read(options.data)["id"].unique()
    names, run = [x for x in files if options.wants_task(str(x))], options.kept(_run)
    for row in filter(options.wants, ("distance from the median", "DiffGPTDetector")):
        found = pd.DataFrame([run(options.data, name, row) for name in names])
        yield row, {name: int(total) for name, total in found.sum().items()}


def incidents(options: Options) -> Rows:
    """Mean average precision on monitoring series, after a fit on the first fifth of each."""
    path = options.data / "incidents.csv.gz"
    files = range(planted.N_SERIES) if options.validation else pd.read_csv(path)["id"].unique()
    names, run = [x for x in files if options.wants_task(str(x))], options.kept(_run_incidents)
    for row in filter(
        options.wants, ("distance from the median", "five-line rule", "DiffGPTDetector")
    ):
        found = pd.DataFrame([run(options.data, name, row) for name in names])
        scores = {"average precision": found["precision"].mean()}
        if "flagged" in found:
            scores["series with over 5% false flags"] = int((found["flagged"] > 0.05).sum())
            scores["scoring, s"] = found["seconds"].sum()
        yield row, scores


def five_line_rule(y: pd.Series, n_fitted: int) -> pd.Series:
    """Scaled distances from five medians, averaged, plus two smoothings of that."""
    medians = [
        y[:n_fitted].median(),
        *(y.rolling(n, 1).median().shift() for n in (5, 20, 100, 500)),
    ]
    distances = pd.concat([(y - median).abs() for median in medians], axis=1)
    fitted = distances[:n_fitted]
    mean = (distances / fitted.median().where(lambda x: x > 0, fitted.mean()).clip(1e-9)).mean(
        axis=1
    )
    return mean + mean.ewm(span=8).mean() + mean.ewm(span=60).mean()


def _run_incidents(folder: Path, name: str | int, row: str) -> Scores:
    if isinstance(name, int):
        rows = planted.labelled(folder, name)
    else:
        table = pd.read_csv(folder / "incidents.csv.gz", parse_dates=["time"])
        rows = table.query("id == @name").set_index("time")
    y, n_fitted, found = rows["y"], len(rows) // 5, {}
    labels = rows["anomaly"].to_numpy()[n_fitted:]
    if row == "DiffGPTDetector":
        detector = DiffGPTDetector(random_state=0).fit(y[:n_fitted])
        scores, found["seconds"] = timed(detector.transform_scores, y[n_fitted:])
        found["flagged"] = detector.transform(y[n_fitted:]).to_numpy()[labels == 0].mean()
    elif row == "five-line rule":
        scores = five_line_rule(y, n_fitted)[n_fitted:]
    else:
        scores = (y[n_fitted:] - y[:n_fitted].median()).abs()
    return found | {"precision": average_precision_score(labels, np.nan_to_num(np.ravel(scores)))}


def windows_found(scores: ndarray, labels: ndarray) -> Scores:
    """Take a peak for each labelled window, a window's length apart, and count those hit."""
    edges = np.flatnonzero(np.diff(labels, prepend=0, append=0))
    runs = [(a, b) for a, b in pairwise(edges) if labels[a]]
    length = max((b - a for a, b in runs), default=0)
    scores, peaks = np.where(np.isnan(scores), -np.inf, scores), []
    for _ in runs:
        peaks.append(int(scores.argmax()))
        scores[max(peaks[-1] - length, 0) : peaks[-1] + length + 1] = -np.inf
    return {"found": sum(any(a <= x < b for x in peaks) for a, b in runs), "of": len(runs)}


def _run(folder: Path, name: str | int, row: str) -> Scores:
    if isinstance(name, int):
        rows = planted.series(folder, name)
    else:
        rows = _read(folder).query("id == @name").set_index("time")
    y, n_fitted = rows["y"], int(_FITTED * len(rows))
    if row == "DiffGPTDetector":
        scores = DiffGPTDetector(random_state=0).fit(y[:n_fitted]).transform_scores(y[n_fitted:])
    else:
        scores = (y[n_fitted:] - y[:n_fitted].median()).abs()
    return windows_found(np.ravel(scores), rows["anomaly_window"].to_numpy()[n_fitted:])


def _read(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "nab.csv.gz", parse_dates=["time"])


PARTS = {"anomalies": anomalies, "incidents": incidents}
