import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from skdelta.forecasting.prediction.moving_cutoff import _plain_runs
from tests.helpers import wave


@given(st.integers(0, 9), st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans())
def test_rows_found_from_cutoffs_are_the_splitters_own(length, step, horizon, slides, is_dated):
    y = wave(30).to_frame()
    if is_dated:
        y.index = pd.date_range("2020-01-01", periods=30)
    splitter = SlidingWindowSplitter if slides and length else ExpandingWindowSplitter
    cv = splitter([horizon], length, step)
    runs = _plain_runs(y, cv)
    assert (runs is None) == (length == 0)
    if runs:
        found = [list(range(first, last + 1)) for first, last in np.hstack(runs)]
        assert found == [list(window) for window, _ in cv.split(y)]
