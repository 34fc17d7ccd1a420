"""This module names every feature that a network is given, in the order in which it is given.

The other modules of this folder compute each feature under its name, and explain it there.
``BASIC`` lists those for weights that are trained from scratch, and ``FULL`` those for pretrained
weights. A model's ``Pipeline`` holds one of the two.

Weights depend on the order. The shipped weights, and the models of saved formats 1 to 5, were
trained on these very lists, so a change here needs a conversion in ``persistence.conversion``.
"""

from skdelta.networks.inputs import N_OTHER_PERIODS, Inputs
from skdelta.preprocessing.effects.prediction import EFFECTS

LAGS = tuple(2**power for power in range(10))  # Changes are measured over these numbers of steps.
SEASON_LAGS = 2, 4, 8, 16  # Changes are also measured over these numbers of seasons.
RECENT_SPANS = 2, 12, 60  # The recent size of the changes is averaged over these numbers of steps.


def _each(pattern: str, *variants: object) -> tuple[str, ...]:
    """Return one name for each variant, by filling it into the pattern."""
    return tuple(pattern.format(variant) for variant in variants)


_CYCLE_FORMS = "cycle", "cycle_since_naive", "cycle_since_last", "latest_cycle_offset"
_PERIOD_NUMBERS = range(1, N_OTHER_PERIODS + 1)

# These are computed from the context alone.
CONTEXT_BASELINES = (
    *_each("season_shape_{}", "fast", "medium", "slow"),
    *_each("season_level_{}", "fast", "medium", "slow"),
    *_each("shape_residual_{}", "last", "recent"),
    *_each("seasonal_change_{}", "last", "recent"),
    *_each("drift_{}", "short", "long", "all", "by_phase"),
    "last_value",
    "recent_level",
    "latest_week_offset",
    "usual_week",
    "usual_week_shifted",
    "week_residual",
    "covariate_regression",
)
# These repeat three of the above, with a much higher limit on their size.
UNSHRUNK_BASELINES = _each(
    "unshrunk_{}", "shape_residual_last", "seasonal_change_last", "last_value"
)
# These two groups also read the history before the context.
HISTORY_BASELINES = "long_season", "long_mean", "median_season", "slow_level"
CYCLE_BASELINES = tuple(f"period_{i}_{name}" for i in _PERIOD_NUMBERS for name in _CYCLE_FORMS)
# These are finer variants, which only pretrained weights have had enough data to weigh.
FINE_BASELINES = (
    *_each("level_{}", "last", "fast", "medium", "slow", "slowest"),
    "last_with_slope",
    "level_with_drift",
    "slope_without_season",
    *_each("damped_trend_{}", "fast", "medium", "slow"),
    *_each("season_smoothing_{}", "narrow", "wide"),
    "median_level",
    "minimum",
    "season",
    "long_cycle",
    "long_cycle_smoothing",
    *_each("long_cycle_residual_{}", "fast", "slow"),
)

# Weights that are trained on the user's data learn what kind of series it holds, so they need only
# a few statistics.
BASIC = Inputs(
    steps=("value", "seasonal_change", "weekly_change", "is_missing"),
    baselines=(
        *CONTEXT_BASELINES,
        *UNSHRUNK_BASELINES,
        "outlier_excess",
        "zero",
        *HISTORY_BASELINES,
        *CYCLE_BASELINES,
    ),
    statistics=(
        *_each("seasonal_change_last_{}", *RECENT_SPANS),
        *_each("step_change_last_{}", *RECENT_SPANS),
        "step_change",
        "deviation",
        "series_change",
        "zero_share",
    ),
    horizon=(),
)

# These come from models that are fitted to each window's history.
FITTED_BASELINES = "autoregression", "analogues", "analogues_shifted"
# These are the effects that the preparation took out of the series, one baseline for each kind.
EFFECT_BASELINES = _each("effect_of_{}", *EFFECTS)

# Pretrained weights must tell the kind of series from the window alone. They also read
# forecasts that are fitted to the series itself, and the past errors of each.
FULL = Inputs(
    steps=(*BASIC.steps, "level", "step_size"),
    baselines=(
        # Synthetic series cannot teach whether a user's latest outlier is a typo or a real change.
        *(name for name in BASIC.baselines if name != "outlier_excess"),
        *FINE_BASELINES,
        *FITTED_BASELINES,
        "leader",
        *EFFECT_BASELINES,
    ),
    statistics=(
        *BASIC.statistics,
        *_each("change_over_{}_steps", *LAGS),
        *_each("change_over_{}_seasons", *SEASON_LAGS),
        *_each("change_over_period_{}", *_PERIOD_NUMBERS),
        "season_size",
        "drift",
        "recent_drift",
        "step_skew",
        "step_kurtosis",
        "repeated_share",
        "minimum_share",
        "mean_position",
        "n_observed",
        "n_seasons",
        "sp",
        *_each("period_{}", *_PERIOD_NUMBERS),
        "prediction_length",
        "context_length",
        "innovation_size",
        "analogue_distance",
        *_each("weight_of_{}", *EFFECTS),
    ),
    horizon=(
        "seasonal_change_at_phase",
        "step_change_at_phase",
        "naive_over_minimum",
        "naive_under_maximum",
        "season_height",
        "change_over_lead",
        "naive_error",
        "lead_over_history",
        "lead",
        "seasons_ahead",
        "phase",
        "autoregression_error",
        "analogue_scatter",
        "left_by_leader",
        "effect_doubt",
    ),
)
