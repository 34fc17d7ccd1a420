"""Means and totals: on sales whose true distribution is known, and on a real table of them."""

import warnings
from functools import partial

import pandas as pd

import skdelta
from examples.benchmarks.options import FIRST_VALIDATION_SEED, Options, Rows

_ROW = "DeltaProduct, `max_steps=0`"
_WEEKS, _WINDOWS = 8, 4


def demand(options: Options) -> Rows:
    """Count the draws whose means or quantiles are too far from the true ones."""
    script = options.script("demand.py")
    seeds = range(script["N_DRAWS"])
    first = FIRST_VALIDATION_SEED * options.validation
    by_kind = {}
    with warnings.catch_warnings(action="ignore"):
        for name in filter(options.wants_task, script["KINDS"]):
            draws = [script["judge"](script["KINDS"][name], first + seed) for seed in seeds]
            by_kind[name] = pd.DataFrame(draws).mean()
    table = pd.DataFrame(by_kind).T
    print(table.round(2).to_string(), flush=True)
    yield _ROW, {"fail": table["failed"].mean(), "totals covered": table["total covered"].mean()}


def orange_juice(options: Options) -> Rows:
    """Backtest the last 32 weeks by row, and by each brand's total over stores and eight weeks."""
    table = pd.read_csv(options.data / "orange_juice.csv.gz", parse_dates=["week"])
    if options.validation:
        table = table[table["week"] <= table["week"].max() - pd.Timedelta(weeks=_WEEKS * _WINDOWS)]
    y, X = skdelta.split_table(
        table, time="week", target="units", series=["store", "brand"], absent="missing"
    )
    model = skdelta.DeltaProductForecaster(max_steps=0, random_state=0)
    run = partial(skdelta.backtest, model, y, X, fh=_WEEKS, windows=_WINDOWS)
    rows, totals = run(), run(by="brand", freq="horizon")
    by_window = totals.forecasts.groupby("cutoff")[["mean", "actual"]].sum()
    print(rows.summary.round(3), (by_window["mean"] / by_window["actual"]).round(2), sep="\n")
    scores = {
        "means over sales": 1 + rows.summary.loc["model", "mean_bias"],
        "rows covered": rows.summary.loc["model", "coverage"],
        "brands' totals covered": totals.summary.loc["model", "coverage"],
    }
    yield _ROW, scores


PARTS = {"demand": demand, "orange_juice": orange_juice}
