"""Estimators saved by earlier releases still load, and give what they gave.

The files in ``tests/saved/`` are never made again. Run this module to add those that a new class
or a new format version lacks. ``test_conversion`` has the tests of formats 1 to 3.
"""

import gzip
import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skdelta
from skdelta.persistence.serialization import FORMAT_VERSION
from tests.helpers import ESTIMATORS, panel, tiny

FOLDER = Path(__file__).parents[1] / "saved"
# Every estimator must have a file of each format up to the latest that any has.
LATEST = max(int(path.stem.rpartition("-")[2]) for path in FOLDER.glob("*.json"))
HOURS = pd.date_range("2021-03-26", periods=70, freq="h", tz="Europe/Paris")
STEPS = np.arange(70)
SIGNAL = 10 + 3 * np.sin(STEPS * np.pi / 3) + STEPS**2 % 11 / 10
Y = panel({"a": pd.Series(SIGNAL, HOURS), "b": pd.Series(SIGNAL[::-1] ** 2, HOURS)})
X = panel({key: pd.DataFrame({"x": np.cos(STEPS**2), "kind": key}, HOURS) for key in "ab"})
PAST, LATER = (Y.loc[(slice(None), HOURS[rows]), :] for rows in (np.s_[:60], np.s_[60:64]))


def load(name, version):
    """The estimator, and what it gave when it was saved."""
    saved = gzip.decompress((FOLDER / f"{name}-{version}.pickle.gz").read_bytes())
    return pickle.loads(saved), json.loads((FOLDER / f"{name}-{version}.json").read_text("utf-8"))


def outputs(estimator):
    if isinstance(estimator, skdelta.DiffTokenizer):
        tokens = estimator.transform(LATER)
        parts = tokens, estimator.inverse_transform(tokens)
    elif isinstance(estimator, skdelta.DiffGPTDetector):
        parts = estimator.transform_scores(LATER), estimator.threshold_
    else:
        before = estimator.predict_quantiles(X=X, alpha=[0.1, 0.5, 0.9])
        parts = before, estimator.update(LATER, X, update_params=False).predict([1, 5], X)
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


@pytest.mark.parametrize("version", range(4, LATEST + 1))
@pytest.mark.parametrize("name", ESTIMATORS)
def test_saved_estimators_load_whole(name, version):
    estimator, expected = load(name, version)
    assert type(estimator) is getattr(skdelta, name)
    np.testing.assert_allclose(outputs(estimator), expected, rtol=1e-3)


DAYS = pd.date_range(
    "2019-01-07", periods=900, freq=pd.offsets.CDay(weekmask="Mon Tue Wed Thu Fri")
)
OPEN = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in DAYS for hour in (9, 15)])


def shop_outputs(estimator):
    later = estimator.update(pd.Series(500.0, OPEN[1790:1791]), update_params=False)
    parts = later.predict_interval(), later.predict_samples(n_samples=3), later.predict([-400])
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def fitted_shop():
    """With what the other files lack: open slots, a year, and an outlier to come."""
    steps = np.arange(len(OPEN))
    y = pd.Series(OPEN.hour + 9.0 * (OPEN.dayofyear // 5 == 33) + steps**2 % 13 / 13, OPEN)
    model = tiny(skdelta.TPALSTMForecaster, validation_size=None).fit(y[:1790], fh=9)
    assert "calendar" in model.predict_components()
    return model


@pytest.mark.parametrize("version", range(4, LATEST + 1))
def test_saved_estimators_keep_their_calendar_and_year(version):
    estimator, expected = load("shop", version)
    compared = np.ones(len(expected), bool)
    compared[18:-1] = False  # paths are random draws, and a release may change the sampler
    np.testing.assert_allclose(
        np.array(shop_outputs(estimator))[compared], np.array(expected)[compared], rtol=1e-3
    )


def fitted(name):
    if name == "DiffTokenizer":
        return skdelta.DiffTokenizer(order=2, lag=6).fit(PAST)
    if name == "DiffGPTDetector":
        return skdelta.DiffGPTDetector(tiny(skdelta.DiffGPTForecaster)).fit(PAST)
    model = tiny(getattr(skdelta, name), max_steps=30, validation_size=None, bounds=(None, 150))
    model.pretrain(PAST, X, fh=3).fit(PAST.groupby(level=0).head(50), X, fh=3)
    return model.update(PAST, X, update_params=False)


# With the defaults, which start from the shipped weights. The detector holds a DiffGPT.
SHIPPED = {
    "shipped-forecaster": lambda: skdelta.DeltaProductForecaster().fit(PAST, X, fh=3),
    "shipped-detector": lambda: skdelta.DiffGPTDetector(random_state=0).fit(PAST),
}


@pytest.mark.parametrize("version", range(4, LATEST + 1))
@pytest.mark.parametrize("name", SHIPPED)
def test_saved_estimators_do_not_change_with_the_shipped_weights(name, version):
    estimator, expected = load(name, version)
    np.testing.assert_allclose(outputs(estimator), expected, rtol=1e-3, atol=1e-3)


def fitted_with_a_leader():
    """With what only pretrained networks of format 4 have: columns read singly, and leaders."""
    leader = pd.Series(np.cos(np.arange(203) ** 2))
    y = pd.DataFrame({"leader": leader, "follower": leader.shift(3)})[3:]
    return skdelta.NonstationaryTransformerForecaster(max_steps=0).fit(y, fh=3)


def leader_outputs(estimator):
    return np.ravel(estimator.predict_interval()).tolist()


@pytest.mark.parametrize("version", range(4, LATEST + 1))
def test_saved_estimators_keep_their_leaders(version):
    estimator, expected = load("leader", version)
    np.testing.assert_allclose(leader_outputs(estimator), expected, rtol=1e-3, atol=1e-3)


def till_rows(days):
    """Slow sellers' rows with a sale, in a pattern that needs no random numbers."""
    rows = pd.MultiIndex.from_product([[*"abc"], days]).to_frame(index=False, name=["item", "day"])
    number = rows["day"].dt.dayofyear + 400 * rows["item"].map(ord)
    rows["price"] = 2.0 + number // 20 % 2
    rows["units"] = (number**2 % 97 / 97 * 5 / rows["price"]).astype(int)
    options = {"time": "day", "target": "units", "series": "item", "absent": "zero"}
    return skdelta.split_table(rows.query("units > 0"), **options)


def fitted_till():
    """With what came in format 5: a demand model, listed holidays, and an export's filled rows."""
    y, X = till_rows(pd.date_range("2024-01-01", "2024-06-28"))
    return skdelta.DeltaProductForecaster(max_steps=0, holidays="US").fit(y, X, fh=7)


def till_outputs(estimator):
    estimator.update(*till_rows(pd.date_range("2024-06-29", periods=2)), update_params=False)
    future = pd.MultiIndex.from_product([[*"abc"], pd.date_range("2024-06-30", periods=8)])
    return np.ravel(estimator.predict_mean(X=pd.DataFrame({"price": 2.0}, future))).tolist()


@pytest.mark.parametrize("version", range(5, LATEST + 1))
def test_saved_estimators_keep_their_demand_model_and_holidays(version):
    estimator, expected = load("till", version)
    assert estimator._series_state.preparation.demand is not None
    np.testing.assert_allclose(till_outputs(estimator), expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["till", "shipped-forecaster", "TPALSTMForecaster"])
def test_a_converted_forecaster_keeps_its_layout_when_it_is_saved_again(name):
    estimator, _ = load(name, 5)
    assert pickle.loads(pickle.dumps(estimator))._model.layout == estimator._model.layout


if __name__ == "__main__":
    makers = {name: partial(fitted, name) for name in ESTIMATORS}
    for name, make in (
        makers
        | SHIPPED
        | {"shop": fitted_shop, "leader": fitted_with_a_leader, "till": fitted_till}
    ).items():
        path = FOLDER / f"{name}-{FORMAT_VERSION}.pickle.gz"
        if not path.exists():
            path.write_bytes(gzip.compress(pickle.dumps(estimator := make()), mtime=0))
            special = {"shop": shop_outputs, "leader": leader_outputs, "till": till_outputs}
            saved_outputs = special.get(name, outputs)(estimator)
            (FOLDER / f"{name}-{FORMAT_VERSION}.json").write_text(
                json.dumps(saved_outputs), "utf-8"
            )
