import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import TPALSTMForecaster
from skdelta.networks.base import Network
from skdelta.training.loop import train
from skdelta.training.plan import Plan
from skdelta.training.process_group import ProcessGroup
from tests.helpers import assert_close, backtest, capable, noise, r_squared


class Level(Network):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(1))

    def loss(self, batch):
        return (self.level - batch).square().mean()


class Overshooting:
    """Training pulls towards 10, but the hold-out is at 1."""

    def training(self, rng, with_hold_out, batch_seed):
        return torch.tensor([10.0])

    def validation(self):
        return [torch.tensor([1.0])]


def test_training_stops_early_with_the_best_weights():
    plan = Plan(200, 0.05, 0, 0, patience=3, refit=False)
    outcome = train(Level(), Overshooting(), plan, ProcessGroup(torch.device("cpu")))
    losses = [loss for *_, loss in outcome.history]
    assert np.argmin(losses) == len(losses) - 4
    assert (outcome.weights.item() - 1) ** 2 == pytest.approx(min(losses))


@pytest.mark.slow
def test_the_latest_points_are_learnt_although_held_out():
    """Only the hold-out shows what the covariate does."""
    X = pd.DataFrame({"x": np.where(np.arange(220) < 90, 0, noise(220, seed=2))})
    y, explained = 3 * X["x"] + 0.3 * noise(220, seed=1), {}
    for refit in (True, False):
        model = capable(TPALSTMForecaster, refit=refit, validation_size=30, seasonal_framing=False)
        model.fit(y[:120], X[:120], fh=5)
        explained[refit] = r_squared(y[120:], backtest(model, y, X, range(120, 220, 5), 5, X))
    assert explained[True] > 0.5
    assert explained[False] < 0.1


class Scattered(Overshooting):
    """The hold-out agrees on average that 10 is right, but its batches lie to either side."""

    def __init__(self, scatter):
        self.scatter = scatter

    def validation(self):
        return [torch.tensor([10.0 - self.scatter]), torch.tensor([10.0 + self.scatter])]


def test_weaker_evidence_shrinks_the_weights_further_towards_the_start():
    def level(n_independent_forecasts, scatter):
        plan = Plan(300, 0.5, 0, 0, refit=False, n_independent_forecasts=n_independent_forecasts)
        return train(
            Level(), Scattered(scatter), plan, ProcessGroup(torch.device("cpu"))
        ).weights.item()

    assert_close(level(None, 7), 10, 0.5)  # with no start worth keeping
    assert_close(level(1000, 7), 10, 0.5)  # with ample evidence
    assert level(1, 7) < level(10, 7) < level(60, 7)
    # A gain that only one of the two batches shows counts for less than one that both show.
    assert level(10, 12) < 5 < 8 < level(10, 1)


class Disagreeing(Overshooting):
    def validation(self):
        return [torch.tensor([x]) for x in (-2.0, -1.0, 2.0, 3.0)]


class Clear(Overshooting):
    def validation(self):
        return [torch.tensor([x]) for x in (9.0, 10.0, 11.0, 12.0)]


def test_good_starting_weights_are_replaced_only_for_a_significant_gain():
    plan = Plan(400, 0.1, 0, 0, refit=False, n_independent_forecasts=100, probe_step=12)
    kept, left = (
        train(Level(), x, plan, ProcessGroup(torch.device("cpu"))) for x in (Disagreeing(), Clear())
    )
    assert kept.history[-1][2] < kept.history[0][2]  # it did gain on average
    assert (kept.weights.item(), kept.history[-1][0]) == (0, 12)
    assert_close(left.weights, 10, 0.7)


class HalfWay(Overshooting):
    def validation(self):
        return [torch.tensor([x]) for x in (4.9, 5.0, 5.1)]


@pytest.mark.parametrize("refit", [False, True])
def test_fully_trained_weights_must_beat_the_blend_significantly(refit):
    plan = Plan(
        400, 2.0, 0, 0, refit=refit, n_independent_forecasts=100, probe_step=12, blend_weight=0.5
    )
    half, whole = (
        train(Level(), x, plan, ProcessGroup(torch.device("cpu"))) for x in (HalfWay(), Clear())
    )
    assert_close(half.weights, 5, 0.4)
    assert_close(whole.weights, 10, 0.7)


def test_the_hold_out_scores_the_weights_that_would_be_kept():
    plan = Plan(
        400, 2.0, 0, 0, refit=False, n_independent_forecasts=100, probe_step=12, blend_weight=0.5
    )
    outcome = train(Level(), HalfWay(), plan, ProcessGroup(torch.device("cpu")))
    kept = np.mean((outcome.weights.item() - np.array([4.9, 5.0, 5.1])) ** 2)
    assert min(loss for *_, loss in outcome.history) == pytest.approx(kept, rel=1e-3)
