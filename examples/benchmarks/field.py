"""Real series of the kinds that businesses keep, against Chronos-2's figures on them."""

import numpy as np
import pandas as pd

from examples.benchmarks.options import Options, Rows, Scores, all_models
from examples.benchmarks.suite import listed, results


def field(options: Options) -> Rows:
    specs = listed(options.data / "field")
    specs = specs[[options.wants_task(name) for name in specs.index]]
    models = {"seasonal naive": None} | all_models()
    # Chronos-2's figures are of the test windows, so validation compares with seasonal naive.
    if options.validation:
        reference = results(options, "field", specs, "seasonal naive", None)["quantile loss"]
    else:
        reference = specs["Chronos-2_quantile_loss"]
    for row in filter(options.wants, models):
        found = results(options, "field", specs, row, models[row])
        yield row, summary(found, reference, specs["covariates"].notna())


def summary(found: pd.DataFrame, reference: pd.Series, has_covariates: pd.Series) -> Scores:
    ratios = found["quantile loss"] / reference
    scores = {
        "all": np.exp(np.log(ratios).mean()),
        "with covariates": np.exp(np.log(ratios[has_covariates]).mean()),
        "median": ratios.median(),
        "worst": ratios.max(),
        "tasks won": int((ratios < 1).sum()),
        "80% is off by": (found["80% covers"] - 0.8).abs().mean(),
    }
    if "mean's RMSE" in found:
        scores["mean's RMSE"] = np.exp(np.log(found["mean's RMSE"]).mean())
        scores["its worst"] = found["mean's RMSE"].max()
    return scores | ({"CPU, s": found["CPU, s"].sum()} if "CPU, s" in found else {})


PARTS = {"field": field}
