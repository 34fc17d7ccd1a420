"""Labelled anomalies in files of the Numenta Anomaly Benchmark; planted ones for validation."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from examples.benchmarks import planted
from examples.benchmarks.options import Options, Rows, Scores
from skdelta import DiffGPTDetector

_FITTED = 0.15  # share of each file


def anomalies(options: Options) -> Rows:
    files = range(planted.N_SERIES) if options.validation else _read(options.data)["id"].unique()
    names, run = [x for x in files if options.wants_task(str(x))], options.kept(_run)
    for row in filter(options.wants, ("distance from the median", "DiffGPTDetector")):
        found = pd.DataFrame([run(options.data, name, row) for name in names])
        yield row, {name: int(total) for name, total in found.sum().items()}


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


PARTS = {"anomalies": anomalies}
