"""Score the models on real business series, relative to Chronos-2's scores on them."""

import numpy as np
import pandas as pd

from examples.benchmarks.options import Options, Rows, Scores, all_models
from examples.benchmarks.suite import read_tasks, results


def field(options: Options) -> Rows:
    specs = read_tasks(options.data / "field")
    specs = specs[[options.wants_task(name) for name in specs.index]]
    models = {"seasonal naive": None} | all_models()
    # Chronos-2's figures are of the test windows, so validation compares with seasonal naive.
    if options.validation:
        reference = results(options, "field", specs, "seasonal naive", None)["quantile loss"]
    else:
        reference = specs["Chronos-2_quantile_loss"]
    for row in filter(options.wants, models):
        by_task = results(options, "field", specs, row, models[row])
        yield row, summary(by_task, reference, specs["covariates"].notna())


def summary(by_task: pd.DataFrame, reference: pd.Series, has_covariates: pd.Series) -> Scores:
    """Summarise the tasks' quantile losses, each divided by its ``reference`` loss."""
    ratios = by_task["quantile loss"] / reference
    scores = {
        "all": np.exp(np.log(ratios).mean()),
        "with covariates": np.exp(np.log(ratios[has_covariates]).mean()),
        "median": ratios.median(),
        "worst": ratios.max(),
        "tasks won": int((ratios < 1).sum()),
        "80% is off by": (by_task["80% covers"] - 0.8).abs().mean(),
    }
    if "mean's RMSE" in by_task:
        scores["mean's RMSE"] = np.exp(np.log(by_task["mean's RMSE"]).mean())
        scores["its worst"] = by_task["mean's RMSE"].max()
    return scores | ({"CPU, s": by_task["CPU, s"].sum()} if "CPU, s" in by_task else {})


PARTS = {"field": field}
