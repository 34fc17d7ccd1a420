import pandas as pd
import pytest
import torch
from torch.nn.functional import normalize, silu, softplus

from skdelta import DeltaProductForecaster
from skdelta.networks import layers
from tests.helpers import assert_close, panel, tiny, wave, weights
from tests.helpers.stepwise_recurrence import step_by_step


def network(**changes):
    return tiny(DeltaProductForecaster, **changes).fit(wave(), fh=3).network_


@pytest.mark.parametrize("weaving", [True, False])
def test_only_weaving_lets_a_late_input_reach_an_early_output(weaving):
    mix, tokens = network(weaving=weaving).mix, torch.randn(1, 12, 8)
    changed = tokens.clone()
    changed[:, -1] += torch.arange(8)
    moved = (mix(changed, 12) - mix(tokens, 12)).abs().amax(dim=-1)[0]
    assert moved[0] > 1e-4 if weaving else (moved[:-1] == 0).all()


@pytest.mark.parametrize("allow_neg_eigval", [True, False])
def test_the_layer_matches_its_definition(allow_neg_eigval):
    options = {"n_householder": 3, "expand_v": 1.5, "conv_size": 3}
    layer = network(allow_neg_eigval=allow_neg_eigval, **options).blocks[0].mixer
    x, state = torch.randn(2, 7, 8), torch.randn(2, 2, 4, 6)
    projected, taps = layer.project(x), layer.convolve.weight.flip(0)
    convolved = [sum(taps[i] * projected[:, t - i] for i in range(min(t + 1, 3))) for t in range(7)]
    query, key, value = silu(torch.stack(convolved, dim=1)).split([8, 24, 36], dim=-1)
    read, final = step_by_step(
        normalize(query.view(2, 7, 2, 4), dim=-1),
        normalize(key.view(2, 7, 3, 2, 4), dim=-1),
        value.view(2, 7, 3, 2, 6),
        (1 + allow_neg_eigval) * layer.beta(x).sigmoid().view(2, 7, 3, 2),
        -layer.forget.log_rate.exp() * softplus(layer.forget.project(x)),
        state,
    )
    read = torch.rms_norm(read, [6], layer.norm.weight, 1e-6).flatten(2)
    expected = layer.output(read * silu(layer.gate(x))), final
    torch.testing.assert_close(layer(x, state), expected, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_with_no_short_convolution_a_token_is_read_as_it_is():
    plain = network(use_short_conv=False).blocks[0].mixer
    convolving = network(conv_size=3).blocks[0].mixer
    latest_alone = torch.tensor([[0.0], [0], [1]]).expand_as(convolving.convolve.weight)
    convolving.load_state_dict(plain.state_dict() | {"convolve.weight": latest_alone})
    x, state = torch.randn(2, 7, 8), torch.randn(2, 2, 4, 4)
    torch.testing.assert_close(plain(x, state), convolving(x, state))


def test_one_set_of_weights_serves_any_context_horizon_and_frequency():
    model = tiny(DeltaProductForecaster).pretrain(panel([wave(), wave(seed=1)]), fh=3)
    start = weights(model)
    y = wave(300, pd.date_range("2021", periods=300, freq="h"))
    model.set_params(max_steps=0, context_length=200, sp=6).fit(y, fh=40)
    assert torch.equal(weights(model), start)
    assert_close(model.predict(), wave(340)[300:], 2)


def test_bfloat16_gives_nearly_the_same_gradient(monkeypatch):
    model = DeltaProductForecaster(weights=None, max_steps=3, validation_size=0, random_state=0)
    model.fit(panel([wave(seed=seed) for seed in range(40)]), fh=6)
    batch, network = next(model._predictor.current_batches()), model.network_.train()
    gradients = []
    for has_bfloat16 in (True, False):
        monkeypatch.setattr(layers, "HAS_BFLOAT16", has_bfloat16)
        total = network.quantiles(batch).square().sum()
        by_parameter = torch.autograd.grad(total, network.blocks.parameters())
        gradients.append(torch.cat([x.flatten() for x in by_parameter]))
    assert 0 < (gradients[0] - gradients[1]).norm() < 0.03 * gradients[1].norm()
