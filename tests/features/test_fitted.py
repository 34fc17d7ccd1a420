import numpy as np

from skdelta.features.fitted import from_history
from skdelta.features.pipelines import pretrained_pipeline
from skdelta.networks.base import Layout
from tests.helpers import assert_close, noise

PIPELINE = pretrained_pipeline("network", weighs_effects=True)
LAYOUT, STEPS = Layout(64, 6, 1, 1, 0, (), (), PIPELINE), np.arange(6)


def fitted_features(history, leader=None):
    leader = None if leader is None else leader[None].astype(np.float32)
    return from_history(history[None].astype(np.float32), leader, np.zeros((1, 6)), LAYOUT, STEPS)


def test_analogues_continue_a_motif_as_it_continued_before():
    motif, history = 5 * noise(20, seed=1), noise(400) / 20
    for first in (31, 150, 222):
        history[first : first + 20] += motif
    history[-14:] += motif[:14]
    assert_close(fitted_features(history).baselines["analogues"][0], motif[14:], 0.2)


def test_a_leader_gives_the_steps_up_to_its_lag_and_no_more():
    leader = noise(1004).clip(-2.5, 2.5)
    features = fitted_features(3 * leader[:-4], leader[4:])
    assert_close(features.baselines["leader"][0], [*3 * leader[-4:], 0, 0], 0.6)
    assert (features.horizon["left_by_leader"][0] < -1).tolist() == [True] * 4 + [False] * 2
    assert not fitted_features(3 * leader[:-4], leader[4:] * np.nan).baselines["leader"].any()


def test_a_trend_that_a_leader_shares_is_not_taken_for_its_lead():
    leader, trend = noise(484).clip(-2.5, 2.5), np.arange(480) / 100
    features = fitted_features(leader[:-4] + noise(480, seed=1) / 2 + trend, leader[4:] + trend)
    assert_close(features.baselines["leader"][0], [*leader[-4:], 0, 0], 0.6)
