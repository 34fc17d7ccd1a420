import numpy as np

from skdelta.preprocessing.seasons import Seasons


def test_each_step_repeats_the_latest_value_at_its_phase():
    past = np.array([[1, 2, 3, 4, np.nan, 6], [np.nan, 2, 3, np.nan, 5, 6]])[..., None]
    assert Seasons.fit(past, 3, 4).naive[..., 0].tolist() == [[4, 2, 6, 4], [6, 5, 6, 6]]
