import numpy as np
import pytest
import torch

from skdelta import DeltaProductForecaster, TPALSTMForecaster
from skdelta.networks.delta_product import DeltaProductNetwork
from skdelta.training.head_tuning import WithFeatures
from skdelta.training.plan import BatchSeed
from skdelta.training.reuse import ReusedBatches
from tests.helpers import noise, panel, quick, wave


class Counting:
    def __init__(self):
        self.n_made = 0

    def training(self, rng, with_hold_out, batch_seed):
        self.n_made += 1
        return with_hold_out, rng.random()


def test_batches_repeat_and_do_not_depend_on_where_a_fit_resumed():
    def draw(batches, steps, with_hold_out=False):
        return [batches.training(None, with_hold_out, BatchSeed(7, step, 0)) for step in steps]

    reused = ReusedBatches(source := Counting(), 3)
    drawn = draw(reused, range(9))
    assert (drawn, len(set(drawn)), source.n_made) == (3 * drawn[:3], 3, 3)
    assert draw(ReusedBatches(Counting(), 3), range(5, 9)) == drawn[5:]
    assert all(with_hold_out for with_hold_out, _ in draw(reused, range(3), True))


def test_stored_features_give_the_loss_of_the_whole_network_without_dropout():
    model = quick(DeltaProductForecaster, dropout=0.5).fit(wave(), fh=3)
    network, batch = model.network_, next(model._predictor.current_batches())
    source = Counting()
    source.validation = lambda: [batch]
    (stored,) = WithFeatures(source, network.train()).validation()
    assert network.training
    torch.testing.assert_close(network.eval().quantiles(stored), network.quantiles(batch))


def saw_teeth(n_series=6, length=400):
    """Each climbs by noisy steps and drops at a ceiling, which leaves the weights much to learn."""
    steps = 1 + 0.3 * noise(n_series, length)
    return panel(steps.cumsum(axis=1) % np.arange(9, 9 + n_series)[:, None])


def changed_layers(cls, y, **parameters):
    tuned, shipped = (
        cls(random_state=0, sp=1, non_negative=False, **x).fit(y, fh=4).network_.state_dict()
        for x in (parameters, {"max_steps": 0})
    )
    return {name.split(".")[0] for name in tuned if not torch.equal(tuned[name], shipped[name])}


@pytest.mark.slow
def test_on_a_small_table_only_what_follows_the_features_is_tuned_unless_steps_are_given():
    y = saw_teeth()
    assert changed_layers(TPALSTMForecaster, y) == {"head", "autoregression"}
    assert "lstm" in changed_layers(TPALSTMForecaster, y, max_steps=2, validation_size=0)


@pytest.mark.slow
def test_the_network_runs_once_for_each_batch_and_not_for_each_step(monkeypatch):
    calls, forward = [], DeltaProductNetwork.forward
    monkeypatch.setattr(DeltaProductNetwork, "forward", lambda *x: calls.append(1) or forward(*x))
    model = DeltaProductForecaster(random_state=0, sp=1, calibrate=False).fit(saw_teeth(), fh=4)
    assert len(calls) < 0.6 * model.history_["step"].max()
    assert all(weight.requires_grad for weight in model.network_.parameters())
