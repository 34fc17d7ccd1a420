"""Synthetic situations whose right forecast is known. The data folder's script draws them."""

import runpy
import warnings

from examples.benchmarks.options import Options, Rows

DATES_AND_COVARIATES = (
    "second_summer month_end fourth_friday seasonal_opening week_before_christmas "
    "closed_on_sundays closed_flag holiday_at_the_weekend smooth_driver date_parts "
    "unrelated_indicators price_and_display leading_indicator"
)
_FIRST_VALIDATION_SEED = 100


def situations(options: Options) -> Rows:
    """The share of draws in which the zero-shot median is off by over three times the noise."""
    places = options.data / "situations.py", options.data.absolute().parent / "situations.py"
    path = next(filter(lambda place: place.is_file(), places), None)
    if path is None:
        raise FileNotFoundError(f"Put situations.py in {options.data}, or beside that folder.")
    script = runpy.run_path(str(path))
    names = list(filter(options.wants_task, script["SITUATIONS"]))
    first = _FIRST_VALIDATION_SEED * options.validation
    with warnings.catch_warnings(action="ignore"):
        seeds = range(first, first + script["N_DRAWS"])
        table = script["run"](script["SITUATIONS"], names, seeds=seeds)
    print(table.round(2).to_string(), flush=True)
    failed = table["failed"]
    yield (
        "DeltaProduct, `max_steps=0`",
        {
            "all fail": failed.mean(),
            "dates and covariates fail": failed.filter(DATES_AND_COVARIATES.split()).mean(),
            "worst error": table["worst"].max(),
            "80% covers": table["covered"].mean(),
        },
    )


PARTS = {"situations": situations}
