"""Every forecaster uses the effects of dates and covariates as far as the data support them."""

import pickle

import holidays
import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, capable, noise, panel, quick, wave


@pytest.fixture(params=["untrained", "tuned"])
def make(cls, request):
    steps = {"untrained": 0, "tuned": 3}[request.param]
    return lambda **changes: quick(cls, max_steps=steps, **changes)


def days(n, end="2024-05-20"):
    return pd.date_range(end=end, periods=n)


@pytest.mark.slow
def test_a_closed_flag_gives_zero_and_a_promotion_multiplies(make):
    index, rng = days(420), np.random.default_rng(1)
    X = pd.DataFrame({"open": rng.random(420) > 0.07, "offer": rng.random(420) < 0.15}, index)
    X.iloc[[-9, -3]] = [[False, True], [True, True]]
    truth = 80 * np.where(index.weekday == 5, 3, 1) * (1 + X["offer"]) * X["open"]
    model = make().fit((truth * (1 + noise(420) / 50))[:-14], X, fh=14)
    np.testing.assert_allclose(model.predict(X=X), truth[-14:], rtol=0.06)
    assert (model.predict_interval(X=X).iloc[-9] == 0).all()


def test_the_holidays_of_a_state_need_no_x(make):
    index = days(1500, "2024-02-25")  # Lincoln's Birthday is kept in Illinois
    is_off = index.isin(pd.to_datetime(list(holidays.US(subdiv="IL", years=range(2020, 2025)))))
    truth = pd.Series(np.where(is_off | (index.weekday > 4), 60.0, 150), index)
    model = make(holidays="US-IL").fit((truth + 2 * noise(1500))[:-21], fh=21)
    model = pickle.loads(pickle.dumps(model))
    assert_close(model.predict(), truth[-21:], 9)
    parts = model.predict_components()
    assert_close(parts.sum(axis=1), model.predict(), 1e-9)
    assert_close(parts["holidays"], -90 * (is_off & (index.weekday < 5))[-21:], 12)


@pytest.mark.parametrize(("step", "n", "horizon"), [("h", 2400, 48), ("W-SAT", 150, 6)])
def test_listed_holidays_at_other_steps(cls, step, n, horizon):
    index = pd.date_range(
        end="2024-06-15 23:00" if step == "h" else "2024-06-15", periods=n, freq=step
    )
    off = index[[n // 9, n // 4, n // 2, 3 * n // 5, 4 * n // 5, n - 3]].normalize()
    truth = pd.Series(
        100 + 20 * np.sin(index.hour / 3.82) - 45 * index.normalize().isin(off), index
    )
    model = quick(cls, max_steps=0, holidays=list(off)).fit(
        (truth + noise(n))[:-horizon], fh=horizon
    )
    assert_close(model.predict(), truth[-horizon:], 7)


@pytest.mark.parametrize("bad", ["Narnia", "US-XX", 7, ["no date"]])
def test_unknown_holidays_are_named(cls, bad):
    with pytest.raises(ValueError, match="holidays must be a country"):
        quick(cls, holidays=bad).fit(wave(60, days(60)), fh=1)
    with pytest.raises(ValueError, match="holidays needs dates"):
        quick(cls, holidays="DE").fit(wave(), fh=1)


def test_a_leap_february_has_a_day_more(make):
    months = pd.period_range("2016-04", "2020-03", freq="M")
    truth = pd.Series(50.0 * months.days_in_month, months)
    assert_close(make().fit((truth + 2 * noise(48))[:-4], fh=4).predict(), truth[-4:], 15)


@pytest.mark.slow
def test_a_running_total_never_falls(make):
    y = pd.Series(np.random.default_rng(0).poisson(np.linspace(40, 0, 70)).cumsum() * 1.0)
    model = make().fit(y, fh=12)
    for predicted in (
        model.predict_quantiles(alpha=[0.001, 0.1, 0.5, 0.9]),
        model.predict_samples().unstack(0),
    ):
        assert np.diff(predicted, axis=0, prepend=y.iloc[-1]).min() >= -1e-9
    model.update(pd.Series([y.iloc[-1] - 5], [70]), update_params=False)
    assert model.predict_quantiles(alpha=0.001).min(axis=None) < y.iloc[-1] - 5


@pytest.mark.slow
def test_an_unknown_covariate_widens_the_interval(make):
    X = pd.DataFrame({"driver": noise(500, seed=2)})
    y = 50 + 8 * X["driver"] + noise(500)
    model = make().fit(y[:450], X, fh=50)
    unknown, known = (np.diff(model.predict_interval(X=x, coverage=0.8)) for x in (X * np.nan, X))
    assert_close(unknown.mean(), 2 * 1.28 * np.hypot(8, 1), 3)
    assert known.mean() < 7


@pytest.mark.slow
def test_a_covariate_far_out_of_range_warns_and_widens(make):
    X = pd.DataFrame({"price": 5 + noise(305, seed=2) / 5, "rain": noise(305, seed=3)})
    model = make().fit((90 - 8 * X["price"] + noise(305) / 2)[:300], X, fh=5)
    with pytest.warns(UserWarning, match=r"\['price'\] far outside"):
        far = np.diff(model.predict_interval(X=X.assign(price=9)))
    assert (far > 3 * np.diff(model.predict_interval(X=X))).all()


@pytest.mark.slow
def test_a_column_that_is_empty_for_a_series_is_ignored_there(make):
    offers = noise(2, 126, seed=5) > 1
    y = panel(20 + 10 * offers + noise(2, 126) / 5)
    X = pd.DataFrame({"offer": offers.ravel() * 1.0, "cut": np.nan, "rain": noise(252)}, y.index)
    X.loc[1, "rain"] = np.nan
    medians = make().fit(y.groupby(level=0).head(120), X, fh=6).predict(X=X)
    assert_close(medians["y"], 20 + 10 * offers[:, 120:].ravel(), 1.2)


@pytest.mark.slow
@pytest.mark.parametrize("trains", [False, True])
def test_updates_find_what_a_new_fit_would(cls, trains):
    index = days(330)
    X = pd.DataFrame({"offer": (noise(330, seed=4) > 1) & (np.arange(330) > 40)}, index) * 1.0
    truth = 60 + 18 * (index.weekday == 2) + 25 * X["offer"]
    y, model = truth + noise(330), capable(cls, batch_size=4)
    model.fit(y[:8], X[:8], fh=10)
    for first in range(8, 320, 52):
        model = pickle.loads(pickle.dumps(model))
        model.update(y[first : first + 52], X[first : first + 52], update_params=trains)
    assert model.sp_ == 7
    assert_close(model.predict(X=X), truth[320:], 4)


def test_a_shop_that_opens_on_sundays_is_no_longer_forecast_as_shut(cls):
    index = days(721, "2024-05-19")
    y = pd.Series(40 + noise(721), index).mask((index.weekday == 6) & (index < "2024-04-29"), 0)
    model = quick(cls, max_steps=0).fit(y[:-21], fh=7)
    assert model.predict_quantiles(alpha=0.99).iloc[-1].item() == 0
    assert (
        model.update(y[-21:], update_params=False).predict_quantiles(alpha=0.9).iloc[-1].item() > 20
    )


def test_components_of_the_history_add_up_to_its_forecasts(cls):
    X = pd.DataFrame({"offer": noise(200, seed=4) > 1})
    model = quick(cls, max_steps=0).fit((wave(200) + 9 * X["offer"])[:197], X, fh=3)
    steps = range(-40, 4)
    parts = model.predict_components(steps, X)
    assert_close(parts.sum(axis=1), model.predict(steps, X), 1e-9)
    assert_close(parts["offer"], 9 * X["offer"][-44:], 1)


@pytest.mark.slow
def test_holidays_count_for_weights_that_were_pretrained_without_them(cls):
    index, german = days(1200, "2024-05-25"), holidays.country_holidays("DE")
    truth = pd.Series([40.0 if day in german else 100 for day in index], index)
    model = quick(cls).pretrain(panel([wave(60, index[:60])]), fh=7)
    model.set_params(max_steps=0, holidays=holidays.country_holidays("DE"))
    assert_close(model.fit((truth + noise(1200))[:-7], fh=7).predict(), truth[-7:], 6)


@pytest.mark.slow
def test_a_past_covariate_leaves_its_season_in_the_forecast(make):
    index = pd.date_range("2024-03-01", periods=620, freq="h")
    X = pd.DataFrame({"heat": 8 * np.sin(index.hour * np.pi / 12) + noise(620, seed=1)}, index)
    y = 50 + 2 * X["heat"].shift(2).fillna(0) + noise(620) / 3
    errors = (make(past_covariates="heat").fit(y[:600], X[:600], fh=20).predict() - y[600:]).abs()
    assert errors.iloc[0] < 1.2  # the covariate's own noise would put it about 2 off
    assert errors.mean() < 2.6  # with the covariate at its mean, it would be about 10
