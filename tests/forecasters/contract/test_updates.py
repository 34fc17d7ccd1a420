import numpy as np
import pandas as pd
import pytest
import torch
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from tests.helpers import assert_close, noise, panel, quick, replay, wave, weights


def test_an_update_moves_the_context_and_keeps_the_weights(cls):
    y = wave(120)
    model = quick(cls, context_length=24).fit(y[:60], fh=3)
    before = weights(model)
    medians = model.update(y[60:] + 100, update_params=False).predict()
    assert torch.equal(weights(model), before)
    assert list(medians.index) == [120, 121, 122]
    assert_close(medians, 110, 8)


@pytest.mark.slow
def test_an_update_fine_tunes_by_default(cls):
    model = quick(cls).fit(wave(), fh=3)
    before = weights(model)
    assert not torch.equal(weights(model.update(wave(70)[60:])), before)
    assert_close(model.predict(), 10, 8)


def test_an_update_may_overlap_or_repeat_old_rows(cls):
    y = wave(90)
    expected = quick(cls).fit(y[:60], fh=3).update(y[60:], update_params=False).predict()
    model = quick(cls).fit(y[:60], fh=3).update(y[50:], update_params=False)
    pd.testing.assert_series_equal(model.update(y[:70], update_params=False).predict(), expected)


def test_an_update_may_leave_series_out_or_bring_new_ones(cls):
    model = quick(cls).fit(panel({"a": wave(), "b": wave()}), fh=1)
    model.update(panel({"b": wave(65)[60:], "c": wave(30) + 100}), update_params=False)
    assert list(model.predict().index) == [("a", 60), ("b", 65), ("c", 30)]
    assert_close(model.predict()["y"], [10, 10, 110], 8)


def test_a_refused_update_loses_nothing(cls):
    model = quick(cls).fit(wave(), fh=3)
    expected = model.predict()
    for bad in (pd.Series([1, np.inf], [60, 61]), pd.Series([1.0], [10**9])):
        with pytest.raises(ValueError, match="infinite|gap"):
            model.update(bad)
    pd.testing.assert_series_equal(model.predict(), expected)
    assert model.cutoff[0] == 59


@pytest.mark.parametrize(
    "cv",
    [ExpandingWindowSplitter([1, 3], 50, 4), SlidingWindowSplitter([1, 3], 5, 7)],
    ids=["expanding", "sliding"],
)
@pytest.mark.slow
def test_the_batched_backtest_equals_the_loop(cls, cv):
    y, X = wave(90), pd.DataFrame(noise(90, 2), columns=["known", "past"])
    model = quick(cls, past_covariates=["past"]).fit(y[:60], X[:60], fh=3)
    if isinstance(cv, SlidingWindowSplitter):
        y, X = y[60:], X[60:]
    table = model.update_predict(y, cv, X, update_params=False)
    assert model.cutoff[0] == 59
    assert table.shape[1] == cv.get_n_splits(y)
    for window, _ in cv.split(y):
        expected = replay(model, y.iloc[window], X).predict([1, 3], X)
        medians = table[y.index[window[-1]]].dropna()
        assert medians.index.equals(expected.index)
        assert_close(medians, expected)


@pytest.mark.slow
def test_a_backtest_cannot_see_past_its_cutoff(cls):
    y, cv = wave(90), ExpandingWindowSplitter([1, 2, 3], 60, 10)
    model = quick(cls).fit(y[:60], fh=3)
    first, second = (
        model.update_predict(data, cv, update_params=False)
        for data in (y, y.mask(y.index >= 70, -1e4))
    )
    assert_close(first[69].dropna(), second[69].dropna(), 1e-6)
    assert (first[79] - second[79]).abs().max() > 100
