"""The same data give the same plan, however their rows arrive."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter
from sktime.transformations.boxcox import LogTransformer

from skdelta import DeltaProductForecaster, split_table
from skdelta.forecasting.reports.residuals import known_rows
from tests.helpers import assert_close, noise, panel, wave

HORIZON = 6


def untrained(**changes):
    return DeltaProductForecaster(max_steps=0, random_state=0, **changes)


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


def history(model):
    return known_rows(model._predictor).sort_index()


def split(table, absent="zero", **options):
    return split_table(table, time="time", target="sold", series="item", absent=absent, **options)


def sales(rng, n_items, times, has_price):
    """The last ``HORIZON`` times are the future. Some items start late, and some sell slowly."""
    items = [f"item {i}" for i in range(n_items)]
    table = pd.MultiIndex.from_product([items, times], names=["item", "time"]).to_frame(index=False)
    steps = np.tile(np.arange(len(times)), n_items)
    rate = rng.choice([0.5, 3, 40], n_items).repeat(len(times))
    rate[: len(times)] = 40  # so that the table shows its calendar
    if has_price:
        prices = rng.choice([2.0, 3.0], (n_items, len(times) // 9 + 1)).repeat(9, axis=1)
        table["price"] = prices[:, : len(times)].ravel()
        rate *= 3 / table["price"]
    table["sold"] = np.where(steps < len(times) - HORIZON, rng.poisson(rate), np.nan)
    launches = np.append(0, rng.choice([0, 0, len(times) // 2], n_items - 1))
    return table[steps >= launches.repeat(len(times))]


@st.composite
def deliveries(draw):
    """A table, what its absent rows mean, and batches of rows that add up to its history."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    freq = draw(st.sampled_from(["D", "B", "h", "W-WED", "MS"]))
    times = pd.date_range("2009-02-02", periods=draw(st.integers(70, 150)), freq=freq)
    table = sales(rng, draw(st.integers(1, 5)), times, has_price=draw(st.booleans()))
    absent = draw(st.sampled_from(["zero", "missing"]))
    table = table[table["sold"] != 0] if absent == "zero" else table
    past = table.dropna(subset="sold")

    cuts = draw(st.lists(st.integers(25, len(times) - HORIZON - 1), max_size=5, unique=True))
    batches = [
        rows for _, rows in past.groupby(times[sorted(cuts)].searchsorted(past["time"], "right"))
    ]
    first, later = batches[0], batches[1:]
    if draw(st.booleans()):  # shuffled
        later = [later[i] for i in rng.permutation(len(later))]
    if draw(st.booleans()):  # with typos that are put right beside other rows, or alone
        right = first.sample(3, random_state=rng)
        first = first.assign(sold=first["sold"].mask(first.index.isin(right.index), 900))
        later = [*later[:-1], pd.concat([right, *later[-1:]])]
    if draw(st.booleans()):  # with a repeat
        later.append(batches[rng.integers(len(batches))])
    batches = [rows.sample(frac=1, random_state=rng) for rows in (first, *later)]
    return table, absent, batches, draw(st.booleans())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The last (week|month)", "ignore:.*is dated far")
@settings(max_examples=25, phases=[Phase.generate])
@given(deliveries())
def test_any_delivery_gives_the_plan_of_one_fit(delivery):
    table, absent, (first, *later), is_saved = delivery
    y, X = split(table, absent)
    at_once = untrained().fit(y, X, fh=HORIZON)
    model = untrained().fit(*split(first, absent), fh=HORIZON)
    for batch in later:
        model = reloaded(model) if is_saved else model
        model.update(*split(batch, absent), update_params=False)

    assert list(history(model)["sold"].items()) == list(y.sort_index()["sold"].items())
    plan, expected = (
        x.predict_quantiles(X=X, alpha=[0.1, 0.5, 0.9]).sort_index() for x in (model, at_once)
    )
    assert plan.index.equals(expected.index)
    # Scales and effects are measured again only once a tenth of the rows are new.
    width = np.ptp(expected.to_numpy(), axis=1, keepdims=True) + 1
    assert ((plan - expected).abs() / width).groupby(level="item").mean().max(axis=None) < 0.2


@pytest.mark.parametrize("row", [3, 700, 1195])
@pytest.mark.parametrize("is_saved", [False, True])
def test_a_correction_changes_one_row_of_a_panel(row, is_saved):
    y = panel({"a": wave(1200), "b": 5 * wave(1200, seed=1)})
    model = untrained(context_length=24).fit(y, fh=3)
    model = reloaded(model) if is_saved else model
    expected, plan = history(model), model.predict()
    model.update(y.loc[[("b", row)]] + 0.5, update_params=False)
    expected.loc[expected.index.isin([("b", row)])] += 0.5
    pd.testing.assert_frame_equal(history(model), expected)
    pd.testing.assert_frame_equal(model.predict(), plan, atol=0.5)


def test_the_preparation_sees_a_corrected_target():
    y = 50 + wave(400)
    model = untrained(context_length=24).fit(y.mask(y.index == 30, -5000), fh=3)
    model.update(y[30:31], update_params=False)
    assert_close(
        model.predict_interval(), untrained(context_length=24).fit(y, fh=3).predict_interval()
    )


def test_the_effects_see_corrected_covariates_of_trimmed_rows():
    X = pd.DataFrame({"x": noise(504)})
    y = 50 + 8 * X["x"] + noise(504, seed=1)
    wrong = X.assign(x=np.where(X.index < 350, -X["x"], X["x"]))
    model = untrained(context_length=24).fit(y[:499], wrong, fh=4)
    model.update(y[499:500], X, update_params=False)
    assert_close(model.predict(X=X), 50 + 8 * X["x"][500:], 1.5)


@pytest.mark.parametrize("is_wrapped", [False, True])
@pytest.mark.parametrize("reset_forecaster", [True, False])
@pytest.mark.parametrize(
    "cv", [ExpandingWindowSplitter([1, 2], 40, 25), SlidingWindowSplitter([1, 2], 40, 25)], ids=str
)
def test_a_replayed_window_does_not_use_later_rows(cv, reset_forecaster, is_wrapped):
    y = wave(120) + 100 * (np.arange(120) >= 42)
    model = untrained(sp=6, context_length=24)
    model = TransformedTargetForecaster([LogTransformer(), model]) if is_wrapped else model
    model.fit(y[:100], fh=[1, 2])
    table = model.update_predict(y, cv, update_params=False, reset_forecaster=reset_forecaster)
    first = table.iloc[:, 0].dropna()
    assert list(first.index) == [40, 41]
    assert_close(first, y[40:42], 15)
    assert model.predict().index[0] == (100 if reset_forecaster else 115)


def test_evaluate_does_not_read_hidden_rows_as_zeros():
    table = sales(np.random.default_rng(4), 9, pd.date_range("2023-01-01", periods=90), False)
    y, _ = split(table[table["sold"] > 0])
    assert y.groupby(level="item").size().nunique() > 1
    cv = ExpandingWindowSplitter([1], 20, 8)
    options = {"strategy": "no-update_params", "return_model": True, "error_score": "raise"}
    model = evaluate(untrained(), cv, y, **options)["fitted_forecaster"].iloc[-1]
    last_window, _ = list(cv.split_series(y))[-1]
    assert list(history(model).index) == sorted(last_window.index)


@pytest.mark.parametrize("order", [np.arange(30), np.arange(30).reshape(6, 5)[:, ::-1].ravel()])
def test_nightly_exports_give_the_rows_and_covariates_of_the_whole_table(order):
    rng, days = np.random.default_rng(2), pd.date_range("2023-05-01", periods=75)
    table = pd.MultiIndex.from_product([list("abcd"), days], names=["item", "time"]).to_frame(
        index=False
    )
    table = table.assign(
        sold=rng.poisson(0.4, 300),
        price=rng.choice([2.0, 2.5, 3.0], 60).repeat(5),
        rain=np.tile(rng.random(75), 4),
        offer=rng.choice(["leaflet", None], 300),
        aisle=np.repeat(["front", "back"], 150),
    )
    table = table[(table["sold"] > 0) & ((table["item"] != "d") | (table["time"] > days[55]))]
    n_sold = table["time"].value_counts().reindex(days[45:], fill_value=0)
    assert {0, 1} <= set(n_sold)

    model = untrained().fit(*split(table[table["time"] < days[45]]), fh=3)
    with warnings.catch_warnings(action="error", category=UserWarning):
        for night in days[45:][order]:
            model.update(*split(table[table["time"] == night]), update_params=False)
            model = reloaded(model) if night.day % 9 == 0 else model
    y, X = split(table)
    series_state = model._series_state.with_older_rows()
    expected = series_state.schema.read(y, X)
    np.testing.assert_array_equal(series_state.panel.values, expected.values)
    np.testing.assert_array_equal(series_state.panel.covariates, expected.covariates)


@pytest.fixture
def till():
    days = pd.bdate_range("2023-01-02", periods=80)
    table = sales(np.random.default_rng(1), 3, days, has_price=False)
    return table[table["sold"] > 0].assign(out=False)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_cancelled_sale_is_no_reason_to_zero_the_days_after_it(till, is_stored):
    model = untrained().fit(*split(till[:-1], stock_out="out"), fh=3)
    batch = pd.concat([till[10:11].assign(sold=0), till[-1:]])
    y, _ = split(batch, stock_out="out")
    y = pd.read_parquet(io.BytesIO(y.to_parquet())) if is_stored else y
    model.update(y, update_params=False)
    expected = split(pd.concat([till[:10], till[11:]]))[0]
    assert list(history(model)["sold"].items()) == list(expected["sold"].items())


def test_a_row_may_turn_out_to_be_a_stock_out(till):
    model = untrained(context_length=8).fit(*split(till, stock_out="out"), fh=3)
    model.update(*split(till[70:71].assign(out=True), stock_out="out"), update_params=False)
    assert np.flatnonzero(history(model).isna()).tolist() == [70]


def test_a_model_remembers_what_absent_rows_mean(till):
    model = reloaded(untrained().fit(*split(till, stock_out="out"), fh=1))
    later = till[:1].assign(time=till["time"].max() + pd.offsets.BDay(3))
    lost = reloaded(model).update(*split(later, "missing", stock_out="out"), update_params=False)
    model.update(later.set_index(["item", "time"])[["sold"]], update_params=False)
    assert (
        history(model).groupby(level="item").tail(3)["sold"].tolist()[1:]
        == [0, later["sold"].item()] + [0] * 6
    )
    assert history(lost)["sold"].isna().sum() == 2


def test_a_mistyped_year_in_an_update_adds_no_zeros(till):
    model = untrained().fit(*split(till, stock_out="out"), fh=1)
    with pytest.raises(ValueError, match="item 0, 2033-04-18"):
        model.update(*split(till[:1].assign(time=pd.Timestamp("2033-04-18")), stock_out="out"))
    assert model.cutoff[0] == till["time"].max()


def test_a_price_that_first_changes_after_the_fit_is_measured_again():
    X = pd.DataFrame({"price": np.where((np.arange(66) > 30) & (np.arange(66) % 9 < 3), 2.0, 3.0)})
    y = 120 / X["price"] + 3 * noise(66)
    model = untrained().fit(y[:25], X[:25], fh=6).update(y[25:60], X[25:60], update_params=False)
    assert_close(model.predict(X=X), untrained().fit(y[:60], X[:60], fh=6).predict(X=X), 0.01)


def test_the_context_grows_with_the_history():
    y = 40 + 6 * pd.Series(noise(73))
    model = untrained().fit(y[:37], fh=6).update(y[37:], update_params=False)
    assert_close(model.predict(), untrained().fit(y, fh=6).predict(), 0.01)
