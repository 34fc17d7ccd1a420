"""Score means and totals, on simulated sales and on a real table of sales."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import skdelta
from examples.benchmarks.options import FIRST_VALIDATION_SEED, Options, Rows, Scores
from examples.benchmarks.peers import boosted

_ROW = "DeltaProduct, `max_steps=0`"
_PEER_ROW = "MLForecast with LightGBM"
_WEEKS, _WINDOWS = 8, 4


def demand(options: Options) -> Rows:
    """Count the draws whose means or quantiles are too far from the true ones."""
    script = options.script("demand.py")
    seeds = range(script["N_DRAWS"])
    first_seed = FIRST_VALIDATION_SEED if options.validation else 0
    by_kind = {}
    with warnings.catch_warnings(action="ignore"):
        for name in filter(options.wants_task, script["KINDS"]):
            draws = [script["judge"](script["KINDS"][name], first_seed + seed) for seed in seeds]
            by_kind[name] = pd.DataFrame(draws).mean()
    table = pd.DataFrame(by_kind).T
    print(table.round(2).to_string(), flush=True)
    yield _ROW, {"fail": table["failed"].mean(), "totals covered": table["total covered"].mean()}


def orange_juice(options: Options) -> Rows:
    """Backtest the last 32 weeks by row, and by each brand's total over stores and eight weeks."""
    table = pd.read_csv(options.data / "orange_juice.csv.gz", parse_dates=["week"])
    if options.validation:
        table = table[table["week"] <= table["week"].max() - pd.Timedelta(weeks=_WEEKS * _WINDOWS)]
    for row, run in {_ROW: _backtest, _PEER_ROW: _backtest_peer}.items():
        if options.wants(row):
            yield row, run(table)


def _backtest(table: pd.DataFrame) -> Scores:
    """Backtest skdelta twice: by row, which is timed, and by each brand's total."""
    began = time.process_time()
    y, X = skdelta.split_table(
        table, time="week", target="units", series=["store", "brand"], absent="missing"
    )
    model = skdelta.DeltaProductForecaster(max_steps=0, random_state=0)
    run = partial(skdelta.backtest, model, y, X, fh=_WEEKS, windows=_WINDOWS)
    rows = run()
    seconds = time.process_time() - began
    totals = run(by="brand", freq="horizon")
    by_window = totals.forecasts.groupby("cutoff")[["mean", "actual"]].sum()
    print(rows.summary.round(3), (by_window["mean"] / by_window["actual"]).round(2), sep="\n")
    return _errors(rows.forecasts, seconds) | {
        "rows covered": rows.summary.loc["model", "coverage"],
        "brands' totals covered": totals.summary.loc["model", "coverage"],
    }


def _backtest_peer(table: pd.DataFrame) -> Scores:
    """Backtest LightGBM on the same windows.

    It needs a row for every week, so a lost week repeats the one before, and is not trained on.
    """
    began = time.process_time()
    weeks = pd.date_range(*table["week"].agg(["min", "max"]), freq="7D")
    table = table.assign(item=table.groupby(["store", "brand"]).ngroup())
    every_week = pd.MultiIndex.from_product([table["item"].unique(), weeks], names=["item", "week"])
    known = table.set_index(["item", "week"]).reindex(every_week)
    filled = known.groupby("item").ffill().assign(is_known=1.0 * known["units"].notna())
    filled = filled.dropna().reset_index()
    forecasts = []
    for origin in weeks[-_WEEKS * _WINDOWS :: _WEEKS]:
        peer = boosted.for_sales("7D")
        is_past = filled["week"] < origin
        peer.fit(
            filled[is_past], "item", "week", "units", ["store", "brand"], weight_col="is_known"
        )
        future = filled.loc[~is_past, ["item", "week", "price", "deal", "feature"]]
        forecasts.append(peer.predict(_WEEKS, X_df=future).set_index(["item", "week"]).iloc[:, 0])
    rows = pd.concat(forecasts).to_frame("mean").assign(actual=known["units"])
    return _errors(rows, time.process_time() - began)


def _errors(forecasts: pd.DataFrame, seconds: float) -> Scores:
    """Score the means of the rows that have an actual value, in shares of the average sale."""
    mean, actual = forecasts[["mean", "actual"]].dropna().to_numpy().T
    return {
        "CPU, s": seconds,
        "MAE of the means": np.abs(mean - actual).mean() / actual.mean(),
        "their RMSE": np.sqrt(np.mean((mean - actual) ** 2)) / actual.mean(),
        "means over sales": mean.sum() / actual.sum(),
    }


PARTS = {"demand": demand, "orange_juice": orange_juice}
