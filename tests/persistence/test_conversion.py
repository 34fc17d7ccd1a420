"""Files of formats 1 to 3 are converted on loading, and then run today's code alone."""

import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import skdelta
from tests.helpers import FORECASTERS, assert_close
from tests.persistence.sales import N_FITTED, SALES, SALES_X
from tests.persistence.test_saving import FOLDER, LATER, OPEN, PAST, X, load, outputs

NAMES = [forecaster.__name__ for forecaster in FORECASTERS]
FILES = [(name, version) for name in NAMES for version in (1, 2, 3)] + [("shipped-forecaster", 3)]
DETECTORS = [("DiffGPTDetector", version) for version in (1, 2, 3)] + [("shipped-detector", 3)]


class Unconverted:
    def __setstate__(self, state):
        self.state = state


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return Unconverted if module.startswith("skdelta") else super().find_class(module, name)


def saved_state(name, version):
    """What the file holds, read without any of skdelta's code."""
    pickled = gzip.decompress((FOLDER / f"{name}-{version}.pickle.gz").read_bytes())
    return PlainUnpickler(io.BytesIO(pickled)).load().state


def in_widths(medians, old_quantiles):
    """How far each median has moved, as a share of the old 80% interval's width."""
    low, old_medians, high = np.reshape(old_quantiles, (-1, 3)).T
    return np.abs(np.ravel(medians) - old_medians) / (high - low)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_forecasters_from_before_effects_forecast_as_they_did(name, version):
    estimator, expected = load(name, version)
    np.testing.assert_allclose(outputs(estimator), expected, rtol=1e-3)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_tokenizers_give_what_they_gave(version):
    estimator, expected = load("DiffTokenizer", version)
    np.testing.assert_allclose(outputs(estimator), expected, rtol=1e-3)


@pytest.mark.parametrize(("name", "version"), FILES)
def test_the_median_stays_within_a_quarter_of_the_old_interval(name, version):
    estimator, expected = load(name, version)
    quantiles, after_update = np.reshape(expected[:18], (6, 3)), expected[18:]
    assert in_widths(estimator.predict(X=X), quantiles).max() < 0.25
    medians = estimator.update(LATER, X, update_params=False).predict([1, 5], X)
    widths = (quantiles[:, 2] - quantiles[:, 0])[[0, 2, 3, 5]]  # each series' first and last
    assert (np.abs(np.ravel(medians) - after_update) < 0.25 * widths).all()


@pytest.mark.parametrize(("name", "version"), FILES)
def test_what_a_file_holds_survives(name, version):
    estimator, saved = load(name, version)[0], saved_state(name, version)
    parameters = estimator.get_params(deep=False)
    assert {key: parameters[key] for key in saved["parameters"]} == saved["parameters"]

    # The head's layers are laid out anew for today's inputs, which the forecasts above test.
    weights = estimator.network_.state_dict()
    for key, array in saved["model"]["weights"].items():
        if not key.startswith(("head.", "prior.", "setting.", "embed.steps.bias")):
            np.testing.assert_array_equal(weights[key], array)
    np.testing.assert_array_equal(
        estimator.history_, np.reshape(saved["model"]["history"], (-1, 3))
    )
    assert (saved["pretrained"] is None) == (getattr(estimator, "pretrained_", None) is None)

    series_state = estimator._series_state.with_older_rows()
    np.testing.assert_array_equal(series_state.panel.values, PAST)
    np.testing.assert_array_equal(
        series_state.panel.covariates, saved["context"]["panel"]["covariates"]
    )
    forecast = estimator.predict([1, 2, 3, 4], X)
    # As text, which shows the time zone and a change of the clock, but not the dates' resolution.
    assert [str(time) for _, time in forecast.index] == [str(time) for _, time in LATER.index]
    assert forecast.index.droplevel(-1).equals(LATER.index.droplevel(-1))
    assert (forecast.index.names, list(forecast)) == (LATER.index.names, list(LATER))

    np.testing.assert_array_equal(estimator._model.conformal_factors, saved["model"]["stretch"])
    np.testing.assert_array_equal(
        series_state.recalibration_factors, saved["context"].get("stretch", 1.0)
    )


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_converted_forecaster_is_saved_again_and_keeps_its_weights_through_updates(version):
    estimator = load("DeltaProductForecaster", version)[0]
    twin = pickle.loads(pickle.dumps(estimator))
    assert_close(twin.predict_interval(X=X), estimator.predict_interval(X=X), 0)

    hours = pd.date_range(LATER.index[0][1], periods=400, freq="h")
    index = pd.MultiIndex.from_product([["a", "b"], hours], names=LATER.index.names)
    rows = pd.DataFrame({"y": 10 + np.sin(np.arange(800) * np.pi / 4)}, index)
    covariates = pd.DataFrame({"x": 0.0, "kind": index.get_level_values(0)}, index)
    twin.update(rows, covariates, update_params=False)
    for key, weights in estimator.network_.state_dict().items():
        assert weights.equal(twin.network_.state_dict()[key])


def test_learnt_effects_become_todays_terms():
    estimator, expected = load("sales", 3)
    # Single steps move further. This network also read the old effects as inputs of its own, and
    # past rows that were rid of only so much of the year as the years before them had shown.
    moved = in_widths(estimator.predict(X=SALES_X), expected)
    assert moved.mean() < 0.2
    assert moved.max() < 0.6
    parts = estimator.predict_components(X=SALES_X).loc["south"]
    future = SALES_X.loc["south"].loc[parts.index]
    assert parts["calendar"].idxmax() == pd.Timestamp("2021-12-24")
    assert ((parts["discount"] > 20) == (future["discount"] > 0).to_numpy()).all()
    assert ((parts["display"] > 20) == (future["display"] == "door").to_numpy()).all()


def test_the_table_of_the_year_carries_over_date_by_date():
    series_state = saved_state("shop", 3)["context"]
    table = (
        series_state["effects"]["year"]["table"].ravel() * series_state["scales"]["spread"].item()
    )
    estimator = load("shop", 3)[0]
    forecast, calendar = estimator.predict(), estimator.predict_components()["calendar"]
    # The table has a 29 February, which 2022 lacks, so it is a day ahead of an index from 0.
    expected = table[forecast.index.dayofyear]
    assert expected.max() > 0.4
    assert_close(np.log(forecast / (forecast - calendar)), expected)


def test_converted_effects_serve_a_series_that_comes_later():
    estimator = load("sales", 3)[0]
    estimator.update(SALES.loc[["new"]][N_FITTED - 100 : N_FITTED], SALES_X, update_params=False)
    errors = estimator.predict(X=SALES_X).loc["new"] / SALES.loc["new"][N_FITTED:] - 1
    assert errors["sales"].abs().mean() < 0.12  # the noise alone gives 0.064


def test_a_calendar_of_open_slots_and_its_yearly_event_survive():
    """Format 3's network raised the event further, from inputs that no network has now."""
    low = [9.65, 15.08, 15.69, 24.81, 16.27, 24.98, 15.94, 24.62, 15.69]
    old = [10.08, 15.63, 16.47, 25.9, 17.19, 26.27, 16.93, 25.98, 16.73]
    high = [10.55, 16.23, 17.34, 27.1, 18.22, 27.72, 18.04, 27.48, 17.92]
    forecast, slots = load("shop", 3)[0].predict(), OPEN[1790:1799]
    assert forecast.index.tolist() == slots.tolist()
    is_event = np.asarray(slots.dayofyear // 5 == 33)
    moved = in_widths(forecast, np.column_stack([low, old, high]))
    assert moved[~is_event].max() < 0.25
    assert moved[is_event].max() < 0.62
    truth = np.asarray(slots.hour) + 9 * is_event + np.arange(1790, 1799) ** 2 % 13 / 13
    assert np.abs(forecast - truth).mean() < np.abs(old - truth).mean()


@pytest.mark.parametrize(("name", "version"), DETECTORS)
def test_an_old_detector_gets_todays_score_and_a_threshold_for_it(name, version):
    detector = load(name, version)[0]
    assert detector.contamination == 0.01
    assert len(detector.predict(LATER)) == 0
    spiked = LATER.copy()
    spiked.iloc[2] += 6
    alerts = pickle.loads(pickle.dumps(detector)).alerts(spiked)
    assert alerts[["series", "peak"]].to_numpy().tolist() == [list(LATER.index[2])]
    assert np.isfinite(alerts["expected"]).all()  # which the old scores could not give


def test_an_old_detector_keeps_a_threshold_that_was_given():
    state = saved_state("shipped-detector", 3)
    fitted = {"forecaster_": load("shipped-detector", 3)[0].forecaster_}
    state["attributes"] |= fitted | {"threshold": 33.0, "threshold_": 33.0}
    detector = skdelta.DiffGPTDetector.__new__(skdelta.DiffGPTDetector)
    detector.__setstate__(state)
    assert detector.threshold_ == 33


@pytest.mark.parametrize(("limit", "n_alerts"), [(4, 1), (5, 0)])
def test_a_detector_of_format_4_keeps_its_limit_for_silences(monkeypatch, limit, n_alerts):
    set_state = skdelta.DiffGPTDetector.__setstate__

    def set_state_with_limit(detector, state):
        state["attributes"] |= {"_gap_limits": np.full((2, 1), limit), "threshold_": np.inf}
        set_state(detector, state)

    with monkeypatch.context() as patch:
        patch.setattr(skdelta.DiffGPTDetector, "__setstate__", set_state_with_limit)
        detector = load("shipped-detector", 4)[0]
    silent = LATER.copy()
    silent.iloc[:4] = np.nan  # in the first series
    assert len(pickle.loads(pickle.dumps(detector)).alerts(silent)) == n_alerts


def test_slow_sellers_of_format_4_get_the_means_of_a_new_fit():
    y = pd.Series(np.random.default_rng(0).poisson(0.2, 300), pd.date_range("2022", periods=300))
    estimator = skdelta.DeltaProductForecaster(max_steps=0).fit(y, fh=7)
    loaded, _ = load("slow-seller", 4)
    assert_close(loaded.predict_mean(), estimator.predict_mean(), 1e-9)
