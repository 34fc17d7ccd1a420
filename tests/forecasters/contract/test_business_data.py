"""Outliers, events, several seasons, launches, sparse demand and bounds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.compose import ForecastingPipeline
from sktime.transformations.holiday import HolidayFeatures

from tests.helpers import assert_close, capable, noise, panel, quick, wave

WEEK = np.array([5, 0, 1, 3, 9, 24, 12.0])


def sales(n_days, end="2023-06-14", seed=0):
    """The truth, and the same with noise."""
    days = pd.date_range(end=end, periods=n_days)
    truth = pd.Series(200 + WEEK[days.weekday], days, name="y")
    return truth, truth + 1.5 * noise(n_days, seed=seed)


def untrained(cls, **changes):
    return quick(cls, **({"max_steps": 0, "validation_size": None} | changes))


@pytest.mark.parametrize(("age", "outlier"), [(1, 20_000), (2, 0), (6, -999)])
@pytest.mark.parametrize("arrives", ["in fit", "in an update"])
@pytest.mark.parametrize("weights", ["auto", None])
@pytest.mark.slow
def test_an_outlier_moves_neither_forecast_nor_interval(cls, weights, arrives, age, outlier):
    _, clean = sales(150)
    intervals_by_case = []
    for y in (clean, clean.mask(clean.index == clean.index[-age], outlier)):
        model = capable(cls, weights=weights, max_steps=0).fit(
            y if arrives == "in fit" else y[:-10], fh=14
        )
        intervals_by_case.append(model.update(y[-10:], update_params=False).predict_interval())
    assert_close(*intervals_by_case, 6)


@pytest.mark.parametrize("age", [4, 10, 30])
@pytest.mark.slow
def test_a_shift_in_level_is_followed(cls, age):
    truth, y = sales(320)
    model = quick(cls, max_steps=20).fit(y[:280], fh=7)
    model.update(y[280 : 280 + age] + 60, update_params=False)
    assert_close(model.predict(), truth[280 + age :][:7] + 60, 8)
    model = capable(cls).fit(pd.concat([y[:280], y[280 : 280 + age] + 60]), fh=7)
    assert_close(model.predict(), truth[280 + age :][:7] + 60, 8)


@pytest.mark.slow
def test_a_rare_flag_has_its_whole_effect_and_is_not_repeated_a_season_later(cls):
    truth, y = sales(600)
    X = pd.DataFrame({"strike": np.arange(600) % 43 == 31, "idle": noise(600, seed=3)}, y.index)
    X.iloc[[583, 595], 0] = True
    effect = -80 * X["strike"]
    model = quick(cls).fit((y + effect)[:586], X[:586], fh=14)
    assert_close(model.predict(X=X), (truth + effect)[586:], 7)


@pytest.mark.slow
def test_a_series_borrows_from_its_panel_an_effect_that_it_never_had(cls):
    truth, _ = sales(70)
    offers = np.random.default_rng(0).random((12, 70)) < 0.1
    offers[0], offers[:, 66] = False, True
    y = panel([sales(70, seed=i)[1] + 30 * on for i, on in enumerate(offers)])
    X = pd.DataFrame({"offer": offers.ravel() * 1.0}, y.index)
    medians = untrained(cls).fit(y.groupby(level=0).head(63), X, fh=7).predict(X=X).loc[0, "y"]
    assert 15 < (medians - truth[63:]).iloc[3] < 45


@pytest.mark.slow
def test_holiday_features_in_a_pipeline(cls):
    truth, y = sales(900, end="2023-07-10")
    closed = {day.date(): "shut" for day in y.index if (day.month, day.day) in [(7, 4), (2, 20)]}
    dip = -120 * np.array([day.date() in closed for day in y.index])
    features = HolidayFeatures(closed, return_dummies=False, return_indicator=True)
    pipeline = ForecastingPipeline([features, untrained(cls, calendar=False)])
    X = pd.DataFrame({"open": 1.0}, y.index)
    medians = pipeline.fit((y + dip)[:-10], X[:-10], fh=10).predict(X=X[-10:])
    assert_close(medians, (truth + dip)[-10:], 7)


@pytest.mark.slow
def test_the_days_that_stand_out_each_year_need_no_covariate(cls):
    truth, y = sales(1200, end="2023-08-20")
    fair = 70 * ((y.index.month == 8) & y.index.day.isin([10, 11, 12]))
    swell = 40 * np.sin(2 * np.pi * y.index.dayofyear / 365)
    model = untrained(cls).fit((y + fair + swell)[:-45], fh=45)
    assert_close(pickle.loads(pickle.dumps(model)).predict(), (truth + fair + swell)[-45:], 12)
    assert model.periods_ == (7, 365)


@pytest.mark.slow
def test_a_new_series_takes_the_panels_year(cls):
    truth, _ = sales(800, end="2023-08-20")
    fair = 70 * ((truth.index.month == 8) & (truth.index.day == 15))
    shops = {i: (sales(800, "2023-08-20", i)[1] + fair)[:-10] for i in range(6)}
    model = untrained(cls).fit(panel(shops), fh=10)
    medians = model.update(panel({"new": shops[0][-60:]}), update_params=False).predict().loc["new"]
    assert medians["y"].idxmax() == pd.Timestamp("2023-08-15")


@pytest.mark.slow
def test_several_periods_at_once(cls):
    truth = pd.Series(np.resize([9, 0, 0, 5, -9.0], 612) + np.resize(2 * noise(12, seed=4), 612))
    y = truth[:600] + 0.2 * noise(600)
    model, told = capable(cls, max_steps=20).fit(y, fh=12), quick(cls, sp=[5, 12]).fit(y, fh=12)
    assert model.periods_ == told.periods_ == (5, 12)
    assert model.sp_ == told.sp_ == 5
    assert (model.predict() - truth[600:]).abs().mean() < 0.4 * truth.diff(5).abs().mean()


@pytest.mark.parametrize("end", ["2022-11-05 12:00", "2022-11-06 05:00", "2023-03-11 20:00"])
@pytest.mark.slow
def test_seasons_follow_the_local_clock(cls, end):
    zone = "America/Chicago"
    stamps = pd.date_range(end=pd.Timestamp(end, tz=zone), periods=500, freq="30min")
    stamps = pd.date_range(stamps[0], periods=596, freq="30min")
    truth = pd.Series(10 + 40.0 * (stamps.hour == 17), stamps)
    model = untrained(cls).fit(truth[:500] + 0.3 * noise(500), fh=96)
    assert_close(model.predict(), truth[500:], 4)  # on the wrong clock it would be 40 off


@pytest.mark.parametrize("arrives", ["in fit", "in an update"])
@pytest.mark.slow
def test_zeros_before_a_launch_are_not_demand(cls, arrives):
    truth, y = sales(257)
    y = y.mask(np.arange(257) < 222, 0)
    model = untrained(cls, sp=7).fit(y[: 250 if arrives == "in fit" else 200], fh=7)
    low, high = model.update(y[:250], update_params=False).predict_interval().to_numpy().T
    assert_close((low + high) / 2, truth[250:], 6)
    assert (high - low).max() < 25


@pytest.mark.slow
def test_sparse_demand_has_a_median_of_zero_and_a_calibrated_upper_quantile(cls):
    rng = np.random.default_rng(0)
    counts = (rng.random((60, 66)) < 0.25) * rng.integers(2, 9, (60, 66))
    model = capable(cls, max_steps=20).fit(panel(counts[:, :60]), fh=6)
    median, top = model.predict_quantiles(alpha=[0.5, 0.9]).to_numpy().T
    assert (median == 0).mean() > 0.9
    assert_close((counts[:, 60:].ravel() > top).mean(), 0.1, 0.06)


@pytest.mark.parametrize("bounds", [(9, 11), (None, 11), (9, None)], ids=str)
@pytest.mark.slow
def test_bounds_limit_every_quantile(cls, bounds):
    free, bounded = (quick(cls, bounds=x).fit(wave(), fh=6) for x in (None, bounds))
    alpha = [0.001, 0.5, 0.999]
    expected = free.predict_quantiles(alpha=alpha).clip(*bounds)
    assert_close(bounded.predict_quantiles(alpha=alpha), expected, 1e-9)
    assert_close(bounded.predict_proba().quantile(alpha), expected, 1e-9)
    assert (expected != free.predict_quantiles(alpha=alpha)).any(axis=None)


@pytest.mark.parametrize("bad", [{"bounds": (2, 1)}, {"bounds": 3}, {"sp": []}, {"sp": [7, 0]}])
def test_bad_bounds_and_periods_are_named(cls, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        quick(cls, **bad).fit(wave(), fh=1)


@pytest.mark.slow
def test_an_untrained_network_is_seasonal_naive_on_clean_data(cls):
    _, y = sales(1000)
    model = untrained(cls, weights=None, log_scale=False).fit(y, fh=7)
    assert_close(model.predict(), y[-7:], 0.3 if "n_samples" in cls.get_param_names() else 1e-4)


@pytest.mark.slow
def test_training_on_a_small_panel_does_no_harm(cls):
    """Nothing is to be learnt from random walks, which can only be learnt by heart."""
    values = noise(6, 80, seed=2).cumsum(axis=1)
    medians = capable(cls, max_steps=100).fit(panel(values[:, :64]), fh=16).predict()
    errors = (
        np.abs(x - values[:, 64:]).mean()
        for x in (medians.to_numpy().reshape(6, 16), values[:, 63:64])
    )
    assert next(errors) < 1.15 * next(errors)
