"""The optimiser, the loop, the calibration and the distribution, each on its own."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from skdelta import TPALSTMForecaster
from skdelta.forecasters.distribution import QuantileDistribution
from skdelta.networks.base import LEVELS, Network
from skdelta.training.calibration import fit_stretch, stretch
from skdelta.training.loop import Plan, train
from skdelta.training.optimizer import ScheduleFreeAdamW
from skdelta.training.team import Team
from tests.helpers import assert_close, backtest, capable, noise, r_squared


@pytest.mark.parametrize("amsgrad", [False, True])
def test_the_optimiser_follows_the_papers_recursion(amsgrad):
    weight = torch.nn.Parameter(torch.tensor([[2.0]], dtype=torch.float64))
    optimizer = ScheduleFreeAdamW([weight], 0.3, 0.1, (0.9, 0.5), amsgrad, warmup=3, max_norm=99)
    x = z = 2.0
    v = peak = rates = 0.0
    for t in range(1, 20):
        (weight**2).sum().backward()
        optimizer.step()
        y, rate = 0.9 * x + 0.1 * z, 0.3 * min(t / 3, 1)
        v = 0.5 * v + 0.5 * (2 * y) ** 2
        peak = max(peak, v) if amsgrad else v
        z -= rate * (2 * y / (peak / (1 - 0.5**t)) ** 0.5 + 0.1 * y)
        rates += rate**2
        x += rate**2 / rates * (z - x)
        assert optimizer.average.item() == pytest.approx(x, abs=1e-6)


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


def test_calibration_finds_the_true_spread():
    quantiles, truth = np.tile(norm.ppf(LEVELS), (20_000, 1)), 2 * noise(20_000)
    assert_close(
        stretch(quantiles, fit_stretch(quantiles, truth, 20_000))[0], 2 * quantiles[0], 0.1
    )


def test_a_normal_comes_out_of_the_distribution_exactly():
    knots = norm.ppf(LEVELS, 5, 2)[None, None]
    ours = QuantileDistribution(knots, np.full((1, 1), -np.inf), pd.Index([0]), pd.Index(["y"]))
    at = pd.DataFrame({"y": [12.0]})
    found = ours.mean(), ours.var(), ours.cdf(at), ours.pdf(at), ours.energy()
    expected = 5, 4, norm.cdf(12, 5, 2), norm.pdf(12, 5, 2), 4 / np.pi**0.5
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-3)
