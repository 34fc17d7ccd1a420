import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from skdelta.forecasting.prediction.moving_cutoff import _runs_from_cutoffs
from tests.helpers import wave


@given(st.integers(0, 9), st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans())
def test_runs_from_cutoffs_equal_the_splitters_windows(length, step, horizon, slides, is_dated):
    y = wave(30).to_frame()
    if is_dated:
        y.index = pd.date_range("2020-01-01", periods=30)
    splitter = SlidingWindowSplitter if slides and length else ExpandingWindowSplitter
    cv = splitter([horizon], length, step)
    runs = _runs_from_cutoffs(y, cv)
    assert (runs is None) == (length == 0)
    if runs:
        windows = [list(range(first, last + 1)) for first, last in np.hstack(runs)]
        assert windows == [list(window) for window, _ in cv.split(y)]
