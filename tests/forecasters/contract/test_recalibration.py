import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from sktime.split import ExpandingWindowSplitter

from tests.helpers import assert_close, noise, panel, quick, replay, wave


def widths(model, X=None):
    return np.diff(model.predict_interval(X=X, coverage=0.8).to_numpy()).ravel()


def fixed(model):
    """A twin whose intervals learn nothing from updates."""
    twin = deepcopy(model)
    twin.calibrate = False
    return twin


@pytest.mark.slow
def test_updates_bring_each_series_coverage_to_its_level(cls):
    """A random walk's intervals are too wide for noise, and too narrow for a smooth drift."""
    values = noise(2, 20, 1700)
    values[1] = pd.DataFrame(values[1].T).ewm(alpha=0.1).mean().cumsum().to_numpy().T
    y = panel(values.reshape(40, -1))
    time = y.index.get_level_values("time")
    model = quick(cls, weights=None, sp=1, context_length=24, log_scale=False, non_negative=False)
    model.fit(y[time < 100], fh=8)

    def coverages(forecaster):
        inside = []
        for stop in range(1200, 1690, 48):
            forecaster.update(y[time < stop], update_params=False)
            intervals = forecaster.predict_interval(coverage=0.8).to_numpy()
            (low, high), truth = intervals.T.reshape(2, 2, 20, 8), values[..., stop : stop + 8]
            inside.append((low <= truth) & (truth <= high))
        return np.mean(inside, axis=(0, 2, 3))

    assert np.abs(coverages(fixed(model)) - 0.8).max() > 0.1
    assert_close(coverages(model), 0.8, 0.05)


@pytest.mark.slow
def test_it_does_not_matter_how_the_new_rows_arrive(cls):
    # So high a level leaves it to the network alone, whose median recalibration keeps exactly.
    y, X = 40 + wave(103), pd.DataFrame(noise(103, 2), columns=["known", "past"])
    y[60:] += 3 * noise(43, seed=1)
    model = quick(cls, past_covariates=["past"], context_length=12).fit(y[:60], X, fh=3)
    at_once = deepcopy(model).update(y[60:100], X, update_params=False)
    unmoved = fixed(model).update(y[60:100], X, update_params=False)
    assert np.abs(widths(at_once, X) / widths(unmoved, X) - 1).min() > 0.01
    assert_close(at_once.predict(X=X), unmoved.predict(X=X), 0)

    backtested = deepcopy(model)
    cv = ExpandingWindowSplitter([1, 2, 3], 70, 10)
    backtested.update_predict(y, cv, X, update_params=False, reset_forecaster=False)
    assert_close(widths(backtested, X), widths(at_once, X))
    for stop in (61, 62, 62, 75, 76, 100):
        model = pickle.loads(pickle.dumps(model.update(y[stop - 30 : stop], X, False)))
    assert_close(widths(model, X), widths(at_once, X))


@pytest.mark.slow
def test_a_series_is_recalibrated_by_its_own_rows_alone(cls):
    model = quick(cls).fit(panel({"a": wave(), "b": wave()}), fh=3)
    alone = deepcopy(model).update(panel({"b": wave(90)}), update_params=False)
    model.update(panel({"a": 9 * wave(99)[60:], "b": wave(90), "c": wave()}), update_params=False)
    assert_close(widths(model)[3:6], widths(alone)[3:])


@pytest.mark.parametrize("rows", ["missing", "learnt", "taken back"])
@pytest.mark.slow
def test_uninformative_rows_do_not_recalibrate(cls, rows):
    y, model = wave(90), quick(cls).fit(wave(), fh=3)
    twins = model, fixed(model)
    for twin in twins:
        if rows == "missing":
            twin.update(y[89:90].set_axis([90]), update_params=False)
        elif rows == "learnt":
            twin.update(y[60:62]).update(y[62:64])
        else:
            replay(twin.update(y, update_params=False), y[:70])
    assert_close(*map(widths, twins), 1e-9)
