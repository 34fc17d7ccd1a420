import numpy as np

from skdelta.frames.panel import Panel
from skdelta.preprocessing.leaders import NO_LEADER, find_leaders
from tests.helpers import noise


def test_only_a_column_that_comes_first_is_a_leader():
    first, other, private = noise(3, 400)
    columns = [first, other, np.roll(first, 9) + private, first + private[::-1]]
    leaders = find_leaders(Panel.of_windows(np.stack(columns, axis=-1)[None]), 1)
    assert leaders.tolist() == [[NO_LEADER, NO_LEADER, 0, NO_LEADER]]


def test_walks_that_share_a_trend_and_a_season_seldom_get_a_leader():
    steps = np.arange(300)[:, None]
    values = noise(40, 300, 5).cumsum(axis=1) + steps / 3 + 9 * np.sin(steps * np.pi / 6)
    leaders = find_leaders(Panel.of_windows(values), 12)
    assert leaders is None or (leaders != NO_LEADER).mean() < 0.03
