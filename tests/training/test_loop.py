import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import TPALSTMForecaster
from skdelta.networks.base import Network
from skdelta.training.loop import Plan, train
from skdelta.training.team import Team
from tests.helpers import backtest, capable, noise, r_squared


class Level(Network):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(1))

    def loss(self, batch):
        return (self.level - batch).square().mean()


class Overshooting:
    """Training pulls towards 10, but the hold-out is at 1."""

    def training(self, rng, with_hold_out):
        return torch.tensor([10.0])

    def validation(self):
        return [torch.tensor([1.0])]


def test_training_stops_early_with_the_best_weights():
    plan = Plan(200, 0.05, 0, 0, patience=3, refit=False)
    outcome = train(Level(), Overshooting(), plan, Team(torch.device("cpu")))
    losses = [loss for *_, loss in outcome.history]
    assert np.argmin(losses) == len(losses) - 4
    assert (outcome.weights.item() - 1) ** 2 == pytest.approx(min(losses))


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
