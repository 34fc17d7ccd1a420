"""Run tasks of the GIFT-Eval and fev-bench leaderboards, and score them as those do."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from examples.benchmarks.options import Options, Rows, Scores, all_models
from examples.benchmarks.peers.statistical import seasonal_naive
from examples.benchmarks.scoring import DECILES, pinball, timed

_NAIVE = "seasonal naive"
_PUBLISHED = "AutoTheta", "PatchTST", "TempoPFN", "TiRex", "Chronos-2"
_ERRORS = {"MASE": "MASE", "quantile loss": "quantile_loss"}  # Each maps to its name in tasks.csv.


@dataclass(frozen=True)
class Task:
    """A panel, and the windows at its end that are forecast and scored."""

    name: str
    benchmark: str
    frame: pd.DataFrame  # It holds y and the covariates, indexed by id and time.
    horizon: int
    n_windows: int
    season: int
    stride: int  # The steps from one window's start to the next one's.

    @classmethod
    def load(cls, folder: Path, name: str, validation: bool) -> "Task":
        """Read a task. For validation, the rows of its file's test windows are cut off first."""
        specs = read_tasks(folder)
        spec = specs.loc[name]
        covariates = [] if pd.isna(spec["covariates"]) else spec["covariates"].split()
        frame = pd.read_csv(folder / f"{spec['file']}.csv.gz")
        if not pd.api.types.is_integer_dtype(frame["time"]):
            frame["time"] = pd.to_datetime(frame["time"])
        frame = frame.set_index(["id", "time"])[["y", *covariates]]
        horizon, n_windows, stride = (int(spec[x]) for x in ("horizon", "windows", "stride"))
        if validation:  # The file's other tasks may test on more rows than this one.
            n_tested = specs["horizon"] + (specs["windows"] - 1) * specs["stride"]
            frame = frame[_rows_after(frame) >= n_tested[specs["file"] == spec["file"]].max()]
            shortest = frame.groupby("id").size().min()
            n_windows = int(np.clip(shortest // (3 * stride), 1, n_windows))
        return cls(name, spec["benchmark"], frame, horizon, n_windows, int(spec["season"]), stride)

    def windows(self) -> Iterator[tuple[ndarray, ndarray]]:
        """Yield two masks for each window: of the rows before it, and of the rows in it."""
        after = _rows_after(self.frame)
        for n_later_windows in reversed(range(self.n_windows)):
            n_left = self.horizon + n_later_windows * self.stride
            yield after >= n_left, (after < n_left) & (after >= n_left - self.horizon)

    def y(self, rows: ndarray) -> pd.DataFrame:
        return self.frame.loc[rows, ["y"]]

    def X(self, rows: ndarray) -> pd.DataFrame | None:
        return self.frame[rows].drop(columns="y") if self.frame.shape[1] > 1 else None

    def score(self, quantiles: ndarray, means: ndarray | None = None) -> Scores:
        """Score quantiles (windows, series, horizon, DECILES), and any means of the same rows."""
        by_series = self.frame["y"].groupby("id", sort=False)
        changes = by_series.diff(self.season).abs()
        truth = np.empty(quantiles.shape[:3])
        scale = np.empty((*quantiles.shape[:2], 1))
        for window, (before, inside) in enumerate(self.windows()):
            truth[window] = self.y(inside).to_numpy().reshape(-1, self.horizon)
            scale[window, :, 0] = changes[before].groupby("id", sort=False).mean()
        scale[scale == 0] = np.nan
        error = np.abs(truth - quantiles[..., 4]) / scale
        loss = pinball(truth, quantiles)
        is_covered = (quantiles[..., 0] <= truth) & (truth <= quantiles[..., -1])
        if self.benchmark == "GIFT-Eval":
            mase = np.nanmean(error)
            quantile_loss = np.nansum(loss) / np.nansum(np.abs(truth))
        else:
            mase = self._by_window(error)
            quantile_loss = self._by_window(loss / scale)
        scores = {
            "MASE": float(mase),
            "quantile loss": float(quantile_loss),
            "80% covers": float(is_covered[~np.isnan(truth)].mean()),
        }
        if means is not None and self.frame["y"].min() >= 0:
            scores["mean's RMSE"] = _rmse_ratio(truth, means, quantiles[..., 4])
        return scores

    def _by_window(self, errors: ndarray) -> float:
        """Average errors (windows, series, horizon) within each window first, as in fev-bench."""
        masked = np.ma.masked_invalid(errors)
        if self.name.startswith("uci_air_quality"):
            return masked.mean(axis=2).mean(axis=1).mean()
        return masked.mean(axis=(1, 2)).mean()


def read_tasks(folder: Path) -> pd.DataFrame:
    """Read the tasks of a folder. Where no stride is given, the windows lie end to end."""
    specs = pd.read_csv(folder / "tasks.csv", index_col="task")
    return specs if "stride" in specs else specs.assign(stride=specs["horizon"])


def _rmse_ratio(truth: ndarray, means: ndarray, medians: ndarray) -> float:
    """Divide each series' RMSE of the mean by that of the median, and take the geometric mean."""
    of_mean, of_median = (np.nansum((truth - x) ** 2, axis=(0, 2)) for x in (means, medians))
    has_errors = (of_mean > 0) & (of_median > 0)
    return float(np.exp(np.log(of_mean[has_errors] / of_median[has_errors]).mean() / 2))


def run_naive(task: Task) -> Scores:
    """Score seasonal naive, with gaps filled forward and a seasonal random walk's intervals."""
    filled = task.frame["y"].groupby("id", sort=False).ffill()
    forecasts = []
    for before, _ in task.windows():
        pasts = (y.dropna().to_numpy() for _, y in filled[before].groupby("id", sort=False))
        forecasts.append([seasonal_naive(y, task.season, task.horizon, DECILES) for y in pasts])
    return task.score(np.array(forecasts))


def run_model(task: Task, model: Any) -> Scores:
    """Fit a clone once, move it through the windows with no more training, and score it."""
    model = model.clone().set_params(random_state=0)
    forecasts = []
    fit_seconds = 0.0
    seen = None  # This masks the rows that the model has been given.
    began = time.process_time()
    for before, inside in task.windows():
        if seen is None:
            fit_seconds = timed(model.fit, task.y(before), task.X(before), fh=task.horizon)[1]
        else:
            model.update(task.y(before & ~seen), task.X(before & ~seen), update_params=False)
        distribution = model.predict_proba(X=task.X(inside))
        forecast = pd.concat([distribution.quantile(DECILES), distribution.mean()], axis=1)
        forecast = forecast.loc[task.frame.index[inside]].to_numpy()
        forecasts.append(forecast.reshape(-1, task.horizon, len(DECILES) + 1))
        seen = before
    times = {"fit, s": fit_seconds, "CPU, s": time.process_time() - began}
    stacked = np.stack(forecasts)
    return task.score(stacked[..., :-1], stacked[..., -1]) | times


def suite(options: Options) -> Rows:
    """Yield geometric means of the ratios to seasonal naive, beside the published systems'."""
    specs = read_tasks(options.data / "suite")
    specs = specs[[options.wants_task(name) for name in specs.index]]
    naive = results(options, "suite", specs, _NAIVE, None)
    if not options.validation:
        published = _published(specs, "SeasonalNaive")
        np.testing.assert_allclose(naive["MASE"], published["MASE"], rtol=1e-4)
        naive = published
        for row in filter(options.wants, _PUBLISHED):
            yield f"{row}, as published", _summary(specs, _published(specs, row), naive)
    if options.wants(_NAIVE):
        yield _NAIVE, _summary(specs, naive, naive)
    models = all_models()
    for row in filter(options.wants, models):
        yield row, _summary(specs, results(options, "suite", specs, row, models[row]), naive)


def results(
    options: Options, folder: str, specs: pd.DataFrame, row: str, model: Any
) -> pd.DataFrame:
    """Return a row of scores for each task. A ``model`` of None stands for seasonal naive."""
    run: Callable[..., Scores] = options.cached(_run)
    by_task = {}
    for name in specs.index:
        by_task[name] = run(options.data / folder, name, options.validation, model)
        print(" ", name, "|", row, "|", pd.Series(by_task[name]).round(4).to_dict(), flush=True)
    return pd.DataFrame(by_task).T


def _run(folder: Path, name: str, validation: bool, model: Any) -> Scores:
    task = Task.load(folder, name, validation)
    return run_naive(task) if model is None else run_model(task, model)


def _published(specs: pd.DataFrame, system: str) -> pd.DataFrame:
    return pd.DataFrame({ours: specs[f"{system}_{theirs}"] for ours, theirs in _ERRORS.items()})


def _summary(specs: pd.DataFrame, results: pd.DataFrame, naive: pd.DataFrame) -> Scores:
    ratios = results[list(_ERRORS)] / naive[list(_ERRORS)]
    means = np.exp(np.log(ratios).groupby(specs["benchmark"]).mean()).stack().dropna()
    scores = {f"{benchmark} {error}": x for (benchmark, error), x in means.items()}
    scores["worst MASE"] = ratios["MASE"].max()
    if "fit, s" in results:
        scores["80% is off by"] = (results["80% covers"] - 0.8).abs().mean()
        scores["fit, s"] = results["fit, s"].sum()
    return scores


def _rows_after(frame: pd.DataFrame) -> ndarray:
    """Count, for each row, the later rows of its series."""
    return frame.groupby("id", sort=False).cumcount(ascending=False).to_numpy()


PARTS = {"suite": suite}
