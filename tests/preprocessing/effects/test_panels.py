"""What one series shows is found in any panel, and what the panel shows serves each series."""

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from skdelta.preprocessing.effects import panels, regression
from tests.helpers import assert_close, noise


def table(dates, **columns):
    """Lay out arrays (series, steps) as a panel."""
    n_series = len(next(iter(columns.values())))
    index = pd.MultiIndex.from_product([range(n_series), dates])
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)


def fitted(sales, dates, horizon, X=None, **options):
    y = table(dates[:-horizon], y=sales[:, :-horizon])
    return DeltaProductForecaster(max_steps=0, **options).fit(y, X, fh=horizon)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(panels, "_LARGEST_SAMPLE", 5)


def test_the_order_of_the_series_does_not_matter(small_sample):
    days = pd.date_range("2022-01-03", periods=214)
    offers, lifts = noise(24, 214, seed=1) > 1, 30 * (np.arange(24) % 5 == 2)[:, None]
    sales = 100 + 8 * (days.weekday > 4) + lifts * offers + 2 * noise(24, 214)
    forecasts = []
    for order in (np.arange(24), np.random.default_rng(0).permutation(24)):
        X = table(days, facts=offers[order])
        quantiles = fitted(sales[order], days, 14, X).predict_quantiles(X=X, alpha=[0.1, 0.5])
        forecasts.append(quantiles.to_numpy().reshape(24, 14, 2)[order.argsort()])
    assert_close(*forecasts, 1e-3)


def test_what_is_plain_in_one_series_is_found_beyond_the_sample(small_sample):
    days = pd.date_range(end="2023-10-10", periods=1150)
    offers, steps = noise(30, 1150, seed=1) > 1.2, np.arange(1150)
    own_effects = [
        40 * offers[0],
        30 * np.roll(offers[1], 3),
        50 * ((days.month == 9) & (days.day == 25)),
        15 * np.sin(2 * np.pi * steps / 47),
        40 * days.is_month_end,
    ]
    truth = np.tile(100.0 + 10 * (days.weekday > 4), (30, 1))
    truth[:5] += [effect - effect.mean() for effect in map(np.asarray, own_effects)]
    # These means keep the five out of a sample that is spread evenly by size.
    truth += np.r_[2:7, 0:2, 7:30][:, None] - 0.5 * (np.arange(30) < 5)[:, None]
    X = table(days, facts=offers)
    forecast = fitted(truth + noise(30, 1150), days, 21, X).predict(X=X)
    assert_close(forecast["y"].unstack(), truth[:, -21:], 5)


@pytest.mark.parametrize("n_series", [12, 130])
def test_a_first_price_cut_takes_the_panels_elasticity(n_series):
    rng, weeks = np.random.default_rng(3), pd.date_range("2021-01-03", periods=84, freq="W")
    discounts = (rng.random((n_series, 84)) < 0.25) * rng.uniform(0.1, 0.35, (n_series, 84))
    discounts[0], discounts[:, -4:] = 0, [0, 0.25, 0, 0]
    elasticities = rng.normal(-2, 0.25, (n_series, 1))
    truth = rng.uniform(200, 900, (n_series, 1)) * (1 - discounts) ** elasticities
    X = table(weeks, price=rng.uniform(2, 9, (n_series, 1)) * (1 - discounts))
    model = fitted(truth * (1 + 0.02 * noise(n_series, 84)), weeks, 4, X)
    low, median, high = model.predict_quantiles(X=X, alpha=[0.1, 0.5, 0.9]).loc[0].to_numpy().T
    assert_close(median / truth[0, 0], [1, 0.75**-2, 1, 1], 0.15)
    widths = (high - low) / median
    assert widths[1] > 2 * widths[0]


def test_a_price_with_a_sign_never_raises_the_forecast_as_it_rises():
    rng, days = np.random.default_rng(5), pd.date_range("2022-01-03", periods=310)
    price, heat = rng.uniform(2, 4, (6, 310)), noise(6, 310, seed=2)
    z, is_weekend = price - 3, days.weekday > 4
    effects = [
        -20 * z,
        20 * z,
        25 * z**2,
        30 * z * (is_weekend - 0.5),
        15 * z * heat,
        np.roll(z, 1, 1) * 15,
    ]
    sales = 100 + 20 * is_weekend + 5 * heat + np.array([x[i] for i, x in enumerate(effects)])
    X = table(days, price=price, heat=heat)
    model = fitted(sales + noise(6, 310), days, 10, X, signs={"price": -1})
    is_future = X.index.get_level_values(1) >= days[300]
    plans = [X.assign(price=X["price"].mask(is_future, x)) for x in np.linspace(1.8, 4.2, 7)]
    forecasts = np.array([model.predict(X=plan)["y"].unstack() for plan in plans])
    assert np.diff(forecasts, axis=0).max() < 1e-4
    assert_close(forecasts[1, 0] - forecasts[5, 0], 32, 3)  # the right sign costs nothing


def test_backfitting_in_blocks_gives_the_exact_posterior_mean(monkeypatch):
    columns = noise(5, 130, 600)
    columns[:, 70] = columns[:, 3] + 0.1 * columns[:, 70]
    gram, moment = columns @ columns.mT, (columns @ noise(5, 600, 1, seed=1))[..., 0]
    variances = regression.Variances(np.full(130, 0.1), np.full(130, 0.001))
    exact = regression.shared_mean(gram, moment, variances)
    monkeypatch.setattr(regression, "_MOST_WORK", 0)
    in_blocks = regression.shared_mean(gram, moment, variances)
    assert 0 < np.abs(in_blocks - exact).max() < 0.02 * np.abs(exact).max()
