"""Score synthetic situations whose right forecast is known. A script in DATA draws them."""

import warnings

from examples.benchmarks.options import FIRST_VALIDATION_SEED, Options, Rows

DATES_AND_COVARIATES = (
    "second_summer month_end fourth_friday seasonal_opening week_before_christmas "
    "closed_on_sundays closed_flag holiday_at_the_weekend smooth_driver date_parts "
    "unrelated_indicators price_and_display leading_indicator"
)


def situations(options: Options) -> Rows:
    """Measure how often the median, with no training, is off by over three times the noise."""
    script = options.script("situations.py")
    names = list(filter(options.wants_task, script["SITUATIONS"]))
    first_seed = FIRST_VALIDATION_SEED if options.validation else 0
    with warnings.catch_warnings(action="ignore"):
        seeds = range(first_seed, first_seed + script["N_DRAWS"])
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
