"""Panels of noisy sales: what single series show, new items, threads, and nightly updates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import DeltaProductForecaster
from skdelta.forecasting.fitting import refreshing
from tests.helpers import assert_close

N_AHEAD = 21


def days(n_past, end="2023-10-20"):
    return pd.date_range(
        end=pd.Timestamp(end) + pd.Timedelta(days=N_AHEAD), periods=n_past + N_AHEAD
    )


def frame(times, **columns):
    """Make a panel whose columns are arrays (series, steps), which cover the first times."""
    n_series, n_steps = next(iter(columns.values())).shape
    index = pd.MultiIndex.from_product([range(n_series), times[:n_steps]], names=["item", "day"])
    return pd.DataFrame({name: x.ravel().astype(float) for name, x in columns.items()}, index)


def untrained(**options):
    return DeltaProductForecaster(max_steps=0, random_state=0, **options)


def fitted(times, sold, X=None, **options):
    return untrained(**options).fit(frame(times, sold=sold[:, :-N_AHEAD]), X, fh=N_AHEAD)


def means(model, X=None):
    return model.predict_mean(X=X)["sold"].unstack().to_numpy()


def prices(rng, n_series, n_steps):
    return rng.choice([4.0, 5, 6], (n_series, n_steps // 9 + 1)).repeat(9, axis=1)[:, :n_steps]


@pytest.fixture(scope="module")
def shop():
    """Draw 260 slow sellers, which shut on Sundays. Three have an effect that no other has."""
    rng, times = np.random.default_rng(7), days(430)
    price, offer = prices(rng, 260, len(times)), np.zeros((260, len(times)))
    offer[131] = np.arange(len(times)) % 17 < 3
    level = np.exp(rng.normal(0, 0.8, (260, 1)))
    level[[131, 77, 201]] = [[1.7], [2.1], [1.9]]
    rate = level * (price / 5) ** -1.2 * (times.weekday < 6) * (1 + 3 * offer)
    rate[77] *= np.where(times.day == 27, 6, 1)
    rate[201] *= np.where(times.weekday == 1, 3, 1)
    return times, rate, rng.poisson(rate), {"price": price, "offer": offer}


@pytest.fixture(scope="module")
def shop_model(shop):
    times, _, sold, known = shop
    return fitted(times, sold, frame(times, **known))


def test_an_effect_of_one_series_is_found_in_a_large_panel(shop, shop_model):
    times, rate, _, known = shop
    forecast, truth = means(shop_model, frame(times, **known)), rate[:, -N_AHEAD:]
    assert shop_model._series_state.preparation.is_sketched.sum() > 200
    assert forecast.sum() == pytest.approx(truth.sum(), rel=0.02)
    for item in (131, 77, 201):
        is_lifted = truth[item] > 1.8 * np.median(truth[item])
        assert forecast[item, is_lifted].sum() == pytest.approx(
            truth[item, is_lifted].sum(), rel=0.25
        )
    assert (forecast[truth > 0] > 0).all()
    assert (forecast[(truth == 0) & (truth.mean(axis=1, keepdims=True) > 0.5)] == 0).all()


def test_the_order_of_the_series_and_the_number_of_threads_do_not_matter(shop, shop_model):
    times, _, sold, known = shop
    order, n_threads = np.random.default_rng(0).permutation(len(sold)), torch.get_num_threads()
    X = frame(times, **{name: x[order] for name, x in known.items()})
    torch.set_num_threads(1 if n_threads > 1 else 3)
    try:
        shuffled = means(fitted(times, sold[order], X), X)
    finally:
        torch.set_num_threads(n_threads)
    np.testing.assert_allclose(shuffled, means(shop_model, frame(times, **known))[order], rtol=1e-3)


def test_a_sketched_panel_is_saved_explained_and_added_up(shop, shop_model):
    X, loaded = frame(shop[0], **shop[3]), pickle.loads(pickle.dumps(shop_model))
    assert_close(means(loaded, X), means(shop_model, X), 1e-9)
    assert_close(loaded.predict_components(X=X).sum(axis=1), loaded.predict(X=X)["sold"], 1e-9)
    total = loaded.predict_table(X=X, by=[], freq="horizon").iloc[0]
    assert total["lower_80"] < shop[1][:, -N_AHEAD:].sum() < total["upper_80"]
    with pytest.warns(UserWarning, match="far outside"):
        loaded.predict(X=X.assign(price=X["price"].mask(X.index.codes[0] == 5, 500)))


@pytest.mark.parametrize("change", ["a sale on a Sunday", "a correction"])
def test_a_change_in_one_item_refits_that_item_alone(shop, shop_model, change, monkeypatch):
    times, _, sold, known = shop
    monkeypatch.setattr(refreshing, "refreshed", lambda *_: pytest.fail("all were fitted again"))
    X, n_known = frame(times, **known), len(times) - N_AHEAD + 2  # up to a Sunday
    changed = sold[:, :n_known].copy()
    if change == "a correction":
        changed[201, :-2][times[: n_known - 2].weekday == 3] *= 3
    else:
        changed[201, -1] = 2
    plans = []
    for values in (sold[:, :n_known], changed):
        model = pickle.loads(pickle.dumps(shop_model))
        model.update(frame(times, sold=values), X, update_params=False)
        plans.append(model.predict_mean(fh=range(1, 8), X=X)["sold"].unstack().to_numpy())
    before, after = plans
    assert_close(np.delete(after, 201, axis=0), np.delete(before, 201, axis=0), 1e-5)
    if change == "a correction":
        assert after[201, 3] > 2 * before[201, 3]
    else:
        assert before[201, 6] == 0 < after[201, 6] < 0.5


def test_an_item_that_an_update_adds_is_forecast_as_its_twin_in_the_fit():
    # At under 50 a day, these counts are noisy only until their promotions are taken out.
    rng, times = np.random.default_rng(3), days(300)
    offer = (rng.random((260, len(times))) < 0.15).astype(float)
    level = np.r_[np.full(30, 46.0), np.geomspace(0.5, 30, 230)][:, None]
    sold = rng.poisson(level * (1 + 0.4 * offer))
    model = fitted(times, sold, frame(times, offer=offer))

    with_twins = np.r_[:260, :30]
    X = frame(times, offer=offer[with_twins])
    y = frame(times, sold=sold[with_twins, :-N_AHEAD])
    model.update(y.loc[260:], X.loc[260:], update_params=False)
    forecast = means(model, X)
    assert np.abs(forecast[260:] / forecast[:30] - 1).mean() < 0.003


def test_nights_of_updates_keep_each_row_once():
    rng, times = np.random.default_rng(1), days(560)
    y = frame(times, sold=rng.poisson(2, (2, 560)))
    day = y.index.codes[1]
    model = untrained(calibrate=False).fit(y[day < 480], fh=7)
    series_state, layout = model._series_state, model._model.layout
    for night in range(480, 560):
        series_state = series_state.merged(y[day == night], None, layout, "auto").trimmed(layout)
    np.testing.assert_array_equal(series_state.with_older_rows().panel.values, y)
    np.testing.assert_array_equal(series_state.history_of(np.array([1])).values[1:], y.loc[1])
    assert sum(len(part.values) for part in (*series_state.older, series_state.panel)) < 2 * len(y)


def test_a_sign_keeps_a_price_rise_from_raising_noisy_sales():
    rng, times = np.random.default_rng(2), days(150)
    price = prices(rng, 14, len(times))
    elasticity = np.where(np.arange(14) < 5, 1.5, -1.5)[:, None]
    sold, X = rng.poisson(0.9 * (price / 5) ** elasticity), frame(times, price=price)

    def rises(**options):
        model = fitted(times, sold, X, **options)
        is_future = X.index.codes[1] >= 150
        dearer = X.assign(price=X["price"] * np.where(is_future, 1.1, 1))
        return means(model, dearer) / means(model, X) - 1

    assert (rises()[:5].mean(axis=1) > 0.01).all()
    signed = rises(signs={"price": -1})
    assert signed.max() < 1e-6
    assert signed[5:].mean() < -0.05


@pytest.mark.parametrize("usual_price", [5.0, 40.0])
def test_a_new_item_follows_its_own_plan_and_not_its_neighbours(usual_price):
    rng, times = np.random.default_rng(3), days(300)
    price, offer = prices(rng, 13, len(times)), rng.random((13, len(times))) < 0.15
    offer[:, -N_AHEAD:] = np.arange(N_AHEAD) < 7  # the neighbours' campaign
    sold = rng.poisson(6 * (price / 5) ** -2 * (1 + offer))[:12]
    price[12], offer[12] = usual_price, False
    price[12, -4:], offer[12, -10:-7] = 0.8 * usual_price, True
    X = frame(times, price=price, offer=offer)
    X = X[(X.index.codes[0] < 12) | (X.index.codes[1] >= 300)]
    as_neighbours = min(usual_price, 6) * price[12] / usual_price  # 6 is their highest price
    truth = 6 * (as_neighbours / 5) ** -2 * (1 + offer[12])
    np.testing.assert_allclose(means(fitted(times, sold, X), X)[12], truth[-N_AHEAD:], rtol=0.12)


def test_a_new_item_sells_no_more_at_a_higher_price():
    rng, times = np.random.default_rng(13), days(150)
    price = prices(rng, 7, len(times))
    sold, X = rng.poisson(8 * (price / 5) ** -2)[:6], frame(times, price=price)
    X = X[(X.index.codes[0] < 6) | (X.index.codes[1] >= 150)]
    model, is_new = fitted(times, sold, X, signs={"price": -1}), X.index.codes[0] == 6
    plans = (X.assign(price=X["price"].mask(is_new, x)) for x in (1, 3.4, 3.6, 5, 6.4, 6.6, 30))
    sales = np.array([means(model, plan)[6] for plan in plans])
    assert (sales[1:] <= sales[:-1] * (1 + 1e-6)).all()
    assert (sales[0] > 1.8 * sales[-1]).all()


@pytest.mark.filterwarnings("ignore:.*(far|outside)")
@pytest.mark.parametrize(("level", "noise"), [(3, 0.1), (4000, 0.05), (4000, 0.45)])
def test_a_sign_holds_for_the_median_and_the_mean_far_beyond_the_fitted_prices(level, noise):
    rng, times = np.random.default_rng(14), days(150)
    price = prices(rng, 6, len(times))
    elasticity = np.linspace(-3, -0.5, 6)[:, None]
    sold = rng.poisson(level * (price / 5) ** elasticity * rng.lognormal(0, noise, price.shape))
    X = frame(times, price=price)
    model, is_future = fitted(times, sold, X, signs={"price": -1}), X.index.codes[1] >= 150
    plans = (X.assign(price=X["price"].mask(is_future, x)) for x in (0.5, 3, 5, 8, 12, 20, 35, 500))
    tables = [model.predict_table(X=plan)[["median", "mean"]] for plan in plans]
    assert np.diff(tables, axis=0).max() <= 1e-6 * level


@pytest.mark.parametrize("level", [1.5, 25])
@pytest.mark.parametrize("wobble", [0, 0.01])
def test_a_first_price_cut_takes_the_panels_elasticity(level, wobble):
    rng, times = np.random.default_rng(4), days(330)
    price = prices(rng, 16, len(times))
    price[3] = 12 - wobble * (np.arange(len(times)) % 50 < 20)
    price[3, -7:] = 8.4
    usual = np.where(np.arange(16) == 3, 12, 5)[:, None]
    X, sold = frame(times, price=price), rng.poisson(level * (price / usual) ** -2)
    forecast = means(fitted(times, sold, X), X)[3]
    assert forecast[-7:].mean() / forecast[:-7].mean() == pytest.approx(0.7**-2, rel=0.12)


@pytest.mark.parametrize("n_series", [1, 40])
@pytest.mark.parametrize("cause", ["offer", "closed"])
def test_noisy_sales_move_before_what_is_announced(n_series, cause):
    rng, times = np.random.default_rng(5), days(700)
    is_on = rng.random((n_series, len(times))) < 0.08
    is_on[:, -N_AHEAD:] = np.isin(np.arange(N_AHEAD), [5, 15])
    is_eve = np.roll(is_on, -1, axis=1) & ~is_on
    on_day, on_eve = {"offer": (2.5, 0.35), "closed": (0, 2.2)}[cause]
    rate = (4 if n_series == 1 else 0.6) * np.where(is_on, on_day, np.where(is_eve, on_eve, 1))
    X = frame(times, **{cause: is_on})
    forecast, eves = means(fitted(times, rng.poisson(rate), X), X), is_eve[:, -N_AHEAD:].copy()
    eves[:, -1] = False
    assert forecast[eves].mean() == pytest.approx(rate[:, -N_AHEAD:][eves].mean(), rel=0.3)


def test_noisy_sales_show_the_run_up_to_a_holiday_that_moves():
    rng, times = np.random.default_rng(6), days(1500, "2024-03-14")
    easters = pd.to_datetime(["2020-04-12", "2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"])
    days_left = (easters.to_numpy()[:, None] - times.to_numpy()) / np.timedelta64(1, "D")
    rate = np.tile(0.5 * np.where(((days_left > 0) & (days_left <= 14)).any(axis=0), 2, 1), (12, 1))
    forecast = means(fitted(times, rng.poisson(rate), holidays="DE"))
    np.testing.assert_allclose(forecast.mean(axis=0), rate[0, -N_AHEAD:], rtol=0.25)
