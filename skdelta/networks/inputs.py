"""The name of every number that a network is given, in the order in which it is given.

``skdelta.features`` computes each under its name. Weights depend on the order, so a change
here needs a conversion of the saved ones, in ``skdelta.persistence.conversion``.
"""

from dataclasses import dataclass

N_OTHER_PERIODS = 2
LAGS = tuple(2**power for power in range(10))  # steps over which changes are measured
SEASON_LAGS = 2, 4, 8, 16  # likewise, in seasons
RECENT_SPANS = 2, 12, 60  # steps that count as the latest
CALENDAR = tuple(f"{x}_{y}" for y in ("cos", "sin") for x in ("day", "week", "month", "year"))

NOISE = "noise_by_season", "noise_by_other_periods"  # a pretrained head reads these for its width


@dataclass(frozen=True)
class Inputs:
    steps: tuple[str, ...]  # for each step of a window
    baselines: tuple[str, ...]  # simple forecasts, as offsets from seasonal naive
    statistics: tuple[str, ...]  # of a whole window
    horizon: tuple[str, ...]  # for each future step


def _each(pattern: str, *variants: object) -> tuple[str, ...]:
    return tuple(pattern.format(variant) for variant in variants)


_CYCLE = "cycle", "cycle_since_naive", "cycle_since_last", "latest_cycle_offset"
_OTHERS = range(1, N_OTHER_PERIODS + 1)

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
UNSHRUNK_BASELINES = _each(
    "unshrunk_{}", "shape_residual_last", "seasonal_change_last", "last_value"
)
HISTORY_BASELINES = "long_season", "long_mean", "median_season", "slow_level"
CYCLE_BASELINES = tuple(f"period_{i}_{name}" for i in _OTHERS for name in _CYCLE)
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

# For weights that are fitted to the user's data, and so know what kind of series they read.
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

FITTED_BASELINES = "autoregression", "analogues", "analogues_shifted"
EFFECTS = "periods", "year", "dates", "covariates"  # the candidates that were taken out, by kind
EFFECT_BASELINES = _each("effect_of_{}", *EFFECTS)

# For pretrained weights, which must tell the kind of series from the window alone. They also read
# forecasts that are fitted to the series itself, and the past errors of each.
FULL = Inputs(
    steps=(*BASIC.steps, "level", "step_size"),
    baselines=(
        # Synthetic series cannot teach whether a user's latest outlier is a typo or real news.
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
        *_each("change_over_period_{}", *_OTHERS),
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
        *_each("period_{}", *_OTHERS),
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
