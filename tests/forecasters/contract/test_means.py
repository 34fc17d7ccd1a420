"""Means and counts of sales whose true distribution is known, and one distribution behind all."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdelta import DeltaProductForecaster
from tests.helpers import assert_close, capable, noise, panel

DAYS = pd.date_range(end="2023-05-17", periods=421)
N_AHEAD = 21


def untrained(cls, **changes):
    return capable(cls, max_steps=0, validation_size=0, **changes)


def by_day(values, days=DAYS):
    return panel([pd.Series(row, days[: len(row)], name="y", dtype=float) for row in values])


SELLERS = {
    "slow": lambda rng, mean: rng.poisson(mean),
    "lumpy": lambda rng, mean: (rng.random(mean.shape) < 0.2) * rng.poisson(5 * mean),
    "skewed": lambda rng, mean: mean * rng.lognormal(-0.5, 1, mean.shape),
    "yes/no": lambda rng, mean: rng.random(mean.shape) < mean,
}


@pytest.mark.parametrize("kind", SELLERS)
@pytest.mark.slow
def test_means_are_unbiased_on_and_off_promotion(cls, kind):
    rng, level = np.random.default_rng(3), {"slow": 0.3, "lumpy": 4, "skewed": 70, "yes/no": 0.15}
    is_on = rng.random((24, len(DAYS))) < 0.2
    truth = level[kind] * np.where(is_on, 4, 1) * np.where(DAYS.weekday == 5, 1.4, 1)
    y, X = by_day(SELLERS[kind](rng, truth)[:, :-N_AHEAD]), by_day(is_on).add_prefix("offer ")
    model = untrained(cls, weights=None if "n_samples" in cls.get_param_names() else "auto")
    means = model.fit(y, X, fh=N_AHEAD).predict_mean(X=X).to_numpy().reshape(24, -1)
    for rows in (is_on[:, -N_AHEAD:], ~is_on[:, -N_AHEAD:]):
        assert means[rows].sum() == pytest.approx(truth[:, -N_AHEAD:][rows].sum(), rel=0.1)
    if kind != "skewed":
        quantiles = model.predict_quantiles(X=X, alpha=[0.3, 0.77, 0.99]).to_numpy()
        assert (quantiles % 1 == 0).all()
        assert (quantiles.max() == 1) == (kind == "yes/no")


@pytest.mark.parametrize("last_hour", [3, 14])
def test_a_weeks_calls_do_not_depend_on_the_hour_at_which_the_history_ends(cls, last_hour):
    hours = pd.date_range(end=f"2022-09-06 {last_hour}:00", periods=800, freq="h")
    rate = np.where((hours.hour >= 8) & (hours.hour < 18), 6, 0.05)
    y = pd.Series(np.random.default_rng(last_hour).poisson(rate), hours)
    total = untrained(cls).fit(y, fh=168).predict_mean().sum()
    assert total == pytest.approx(7 * (10 * 6 + 14 * 0.05), rel=0.08)


@pytest.mark.parametrize("place", [40, -1])
def test_one_return_changes_next_to_nothing(cls, place):
    y = pd.Series(np.random.default_rng(5).poisson(0.4, len(DAYS)), DAYS)
    plain = untrained(cls).fit(y, fh=7).predict_table()
    y.iloc[place] = -2
    returned = untrained(cls).fit(y, fh=7).predict_table()
    assert (returned[["median", "lower_80"]] == 0).all(axis=None)
    assert_close(returned["mean"], plain["mean"], 0.05)


@pytest.mark.parametrize("arrives", ["in fit", "in an update"])
def test_an_outage_does_not_end_a_series_but_a_long_stop_does(cls, arrives):
    values = 60 + 4 * noise(2, 200)
    values[0, -4:], values[1, -70:] = 0, 0
    y, n_fitted = by_day(values), 200 if arrives == "in fit" else 120
    model = untrained(cls).fit(y.groupby(level=0).head(n_fitted), fh=14)
    plan = model.update(y, update_params=False).predict_table().set_index("series")
    assert plan.loc[0, "median"].iloc[0] == 0
    assert_close(plan.loc[0, "median"].iloc[-1], 60, 8)
    assert 60 < plan.loc[0, "upper_80"].iloc[-1] < 80
    assert plan.loc[1, "mean"].max() < 0.5
    assert (plan.loc[1, "upper_80"] == 0).all()


def test_a_busy_month_returns_but_a_month_that_was_busy_once_does_not():
    days = pd.date_range(end="2022-09-30", periods=1200)
    is_october, rng = days.month == 10, np.random.default_rng(0)
    for is_busy, expected in ((is_october, 2), (is_october & (days.year == 2021), 0.5)):
        y = by_day(rng.poisson(np.where(is_busy, 2, 0.5), (8, 1200)), days)
        mean = untrained(DeltaProductForecaster).fit(y, fh=20).predict_mean().mean().item()
        assert mean == pytest.approx(expected, rel=0.2)


def test_a_new_slow_seller_gets_its_mean_as_its_rows_arrive():
    sales = by_day(np.random.default_rng(2).poisson(0.25, (60, 400)))
    item, day = (sales.index.get_level_values(i) for i in (0, 1))
    sales = sales[(item < 30) | (day >= DAYS[366])]
    is_fitted = sales.index.get_level_values(1) < DAYS[370]
    model = untrained(DeltaProductForecaster).fit(sales[is_fitted], fh=7)
    model = pickle.loads(pickle.dumps(model.update(sales[~is_fitted], update_params=False)))
    assert model.predict_mean().loc[30:].mean().item() == pytest.approx(0.25, rel=0.2)


@pytest.mark.slow
def test_means_quantiles_paths_and_totals_agree(cls):
    @settings(max_examples=4)
    @given(st.integers(0, 1000), st.sampled_from([None, (0, 9)]), st.integers(30, 120))
    def check(seed, bounds, length):
        rng = np.random.default_rng(seed)
        means = rng.uniform([0.05, 1, 2, 0.1], [2, 8, 9, 0.9])[:, None] * np.ones(length)
        values = [sell(rng, mean) for sell, mean in zip(SELLERS.values(), means, strict=True)]
        model = untrained(cls, bounds=bounds).fit(by_day([*values, noise(length).cumsum()]), fh=5)
        mean, deviation = model.predict_mean(), np.sqrt(model.predict_var())
        assert_close(model.predict_proba().mean(), mean, 1e-9)
        assert_close(model.predict_table()[["mean"]], mean, 1e-9)

        paths = model.predict_samples(n_samples=4000)["y"].unstack("sample").to_numpy()
        assert (np.abs(paths.mean(axis=1, keepdims=True) - mean) <= 0.02 * deviation).all(axis=None)
        low, high = model.predict_quantiles(alpha=[0.799, 0.801]).to_numpy().T
        drawn = np.quantile(paths, 0.8, axis=1, method="inverted_cdf")
        assert ((low <= drawn) & (drawn <= high)).all()

        total, sums = model.predict_table(by=[], freq="horizon").iloc[0], paths.sum(axis=0)
        assert total["mean"] == pytest.approx(mean.sum().item())
        expected = np.quantile(sums, [0.1, 0.5, 0.9])
        assert_close(total[["lower_80", "median", "upper_80"]].tolist(), expected, 0.3 * sums.std())

    check()


def one_week(values, **options):
    y = by_day(np.atleast_2d(values))
    return untrained(DeltaProductForecaster).fit(y, fh=7).predict_table(**options)


@pytest.mark.parametrize("share", [0.03, 0.08])
def test_bulk_orders_count_in_the_mean_and_leave_the_median_alone(share):
    rng = np.random.default_rng(0)
    values = rng.poisson(8, (12, 420)) + 150 * (rng.random((12, 420)) < share)
    plan = one_week(values)
    assert plan["mean"].mean() == pytest.approx(8 + 150 * share, rel=0.1)
    assert_close(plan["median"].mean(), 8, 1.5)


def test_a_series_that_sells_on_one_weekday_has_that_days_spread():
    values = (500 + 50 * noise(6, 420)) * (DAYS[:420].weekday == 1)
    tuesdays = one_week(values).query("mean > 0")
    assert_close(tuesdays[["lower_80", "mean", "upper_80"]].mean(), [436, 500, 564], 15)


def test_a_series_that_is_nearly_always_1_is_never_more():
    plan = one_week(np.random.default_rng(0).random((6, 400)) < 0.93, coverage=0.999)
    assert plan["upper_99.9"].max() == 1
    assert_close(plan["mean"].mean(), 0.93, 0.015)


def test_items_with_two_rows_have_unbiased_means_among_noisy_sellers():
    values = np.random.default_rng(0).poisson(4, (100, 200)).astype(float)
    values[20:, :-2] = np.nan
    young = one_week(values).query("series >= 20")
    assert young["mean"].mean() == pytest.approx(4, rel=0.1)
    assert (young["upper_80"] - young["lower_80"]).mean() > 4
