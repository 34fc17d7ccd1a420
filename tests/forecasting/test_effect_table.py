"""Check that ``effects_`` recovers the effects that the data were simulated with."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster

DAYS = pd.date_range("2021-01-01", periods=800)
COLUMNS = ["effect", "estimate", "standard_error", "unit"]


def fitted(y, X=None, **options):
    return DeltaProductForecaster(max_steps=0, calibrate=False, **options).fit(y, X, fh=7)


def shop(rng, level, elasticity, is_noisy):
    X = pd.DataFrame({"price": rng.choice([2.0, 2.5, 3.0], 80).repeat(10)}, DAYS)
    X["promotion"] = rng.random(len(DAYS)) < 0.12
    mean = level * (X["price"] / 2.5) ** elasticity * np.where(X["promotion"], 1.8, 1)
    sales = rng.poisson(mean) if is_noisy else mean * np.exp(0.03 * rng.normal(size=len(DAYS)))
    return X.assign(y=sales)


@pytest.mark.parametrize(("level", "is_noisy"), [(200, False), (4, True)])
def test_prices_give_elasticities_and_flags_give_factors(level, is_noisy):
    rng, elasticities = np.random.default_rng(0), {"a": -1.0, "b": -2.0, "c": -1.5}
    shops = {name: shop(rng, level, x, is_noisy) for name, x in elasticities.items()}
    table = pd.concat(shops, names=["item", "day"])
    model = fitted(table[["y"]], table[["price", "promotion"]])
    effects = model.effects_
    assert list(effects) == ["item", *COLUMNS]
    price, promotion = (x.set_index("item") for _, x in effects.groupby("effect"))
    assert set(price["unit"]) == {"elasticity"}
    assert set(promotion["unit"]) == {"factor"}
    tolerance = 0.4 if is_noisy else 0.1
    np.testing.assert_allclose(price["estimate"], [*elasticities.values()], atol=tolerance)
    np.testing.assert_allclose(promotion["estimate"], 1.8, atol=tolerance / 2)
    assert effects["standard_error"].between(1e-4, 0.4).all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).effects_, effects)


def test_added_effects_are_per_unit_and_an_idle_column_is_within_its_error():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(5, 8, (len(DAYS), 2)), DAYS, ["temperature", "idle"])
    X["weather"] = rng.choice(["dry", "rain", "snow"], len(DAYS), p=[0.6, 0.3, 0.1])
    y = 3 * X["temperature"] + X["weather"].map({"dry": 0, "rain": -10, "snow": -25})
    effects = fitted(y + 2 * rng.normal(size=len(DAYS)), X).effects_.set_index("effect")
    truth = pd.Series({"temperature": 3, "idle": 0, "weather=rain": -10, "weather=snow": -25})
    assert set(effects.index) == set(truth.index)
    assert set(effects["unit"]) == {"per unit"}
    assert ((effects["estimate"] - truth).abs() < 4 * effects["standard_error"]).all()
    assert (effects["standard_error"] < 0.05 * truth.abs() + 0.05).all()


def test_holidays_and_closures():
    rng = np.random.default_rng(2)
    days = pd.date_range("2019-01-01", "2023-10-01")
    fairs = [f"{2019 + i}-{x}" for i, x in enumerate(["05-07", "05-20", "04-29", "05-12", "05-03"])]
    stocktaking = [f"{year}-02-11" for year in range(2019, 2024)]
    y = pd.Series(100 * np.exp(0.03 * rng.normal(size=len(days))), days)
    y[fairs] *= 1.5
    y[stocktaking] = 0
    holidays = dict.fromkeys(fairs, "Fair") | dict.fromkeys(stocktaking, "Stocktaking")
    effects = fitted(y, holidays=holidays).effects_.set_index("effect")
    fair = effects.loc["Fair"]
    assert fair["estimate"] == pytest.approx({"factor": 1.5, "per unit": 50}[fair["unit"]], rel=0.1)
    assert effects.loc["Stocktaking"].tolist() == [0, 0, "factor"]


def test_the_after_effect_of_a_flag_has_its_own_row():
    rng = np.random.default_rng(5)
    X = pd.DataFrame({"mail": 1.0 * (rng.random(len(DAYS)) < 0.2), "constant": 3.0}, DAYS)
    y = 30 * X["mail"] + 12 * X["mail"].shift(fill_value=0) + rng.normal(size=len(DAYS))
    estimates = fitted(y, X).effects_.set_index("effect")["estimate"].to_dict()
    assert estimates == pytest.approx({"mail": 30, "mail, later steps": 12}, abs=1)


def test_several_columns_and_no_effects():
    rng = np.random.default_rng(3)
    x = pd.DataFrame({"x": rng.normal(size=200)})
    y = pd.DataFrame({"up": 4 * x["x"], "down": -2 * x["x"]}) + 0.3 * rng.normal(size=(200, 2))
    effects = fitted(y, x).effects_.set_index("column")
    np.testing.assert_allclose(effects.loc[["up", "down"], "estimate"], [4, -2], atol=0.15)
    nothing = fitted(y["up"]).effects_
    assert nothing.empty
    assert list(nothing) == COLUMNS


@pytest.mark.parametrize("values", [(0, 1), (False, True), ("no", "yes"), (1, 2)])
def test_a_flag_that_is_mostly_on_is_still_measured_from_off(values):
    rng = np.random.default_rng(4)
    is_on = rng.random(len(DAYS)) < 0.7
    X = pd.DataFrame({"flag": np.where(is_on, values[1], values[0])}, DAYS)
    y = pd.Series(100 + 40 * is_on + rng.normal(size=len(DAYS)), DAYS)
    model = DeltaProductForecaster(max_steps=0).fit(y[:-14], X, fh=range(1, 15))
    np.testing.assert_allclose(model.predict_components(X=X)["flag"], 40 * is_on[-14:], atol=2)
