import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import DiffGPTForecaster
from skdelta.networks import decoding
from skdelta.networks.decoding import Sampling, decode
from skdelta.networks.diff_gpt import TokenBatch
from tests.helpers import assert_close, noise, tiny, wave
from tests.helpers.uncached_decoding import decode_uncached


@pytest.mark.parametrize("framed", [True, False])
@pytest.mark.parametrize("sampling", [Sampling(1, 0, 1, 0), Sampling(5, 0.8, 0.9, 0)], ids=str)
@pytest.mark.parametrize("n_steps", [3, 25], ids=["trained length", "past it"])
@pytest.mark.slow
def test_cached_decoding_equals_uncached(monkeypatch, framed, sampling, n_steps):
    y, X = pd.DataFrame({"a": wave(), "b": -wave()}), pd.DataFrame({"x": noise(60)})
    sizes = {"context_length": 12, "attention_span": 7, "n_layers": 2, "learning_rate": 0.05}
    model = tiny(DiffGPTForecaster, mix_columns=True, seasonal_framing=framed, **sizes)
    network, generator = model.fit(y, X, fh=3).network_, torch.Generator().manual_seed(0)
    tokens = torch.randint(100, 156, (3, 12 + n_steps, 3), generator=generator)
    batch = TokenBatch(
        tokens, tokens[..., 1:] > 0, torch.randn(3, 12 + n_steps, 8, generator=generator)
    )
    expected = decode_uncached(network, batch, sampling)
    assert_close(decode(network, batch, sampling)[0], expected, 0.01)
    monkeypatch.setattr(decoding, "_CACHE_SIZE", 1)  # one window and one path at a time
    assert_close(decode(network, batch, sampling)[0], expected, 0.01)


def test_temperature_and_top_p():
    logits = torch.tensor([0.1, 0.6, 0.05, 0.25]).log().expand(2000, 4)

    def shares(temperature, top_p):
        sampling = Sampling(2000, temperature, top_p, 0)
        return sampling.draw(logits, sampling.uniforms(1)[0])[0].bincount(minlength=4) / 2000

    assert_close(shares(1, 1), [0.1, 0.6, 0.05, 0.25], 0.01)
    assert_close(shares(1, 0.8), [0, 0.6 / 0.85, 0, 0.25 / 0.85], 0.01)
    assert_close(shares(0.5, 1), np.array([0.01, 0.36, 0.0025, 0.0625]) / 0.435, 0.01)
    assert_close(shares(0, 1), [0, 1, 0, 0], 0)


@pytest.mark.parametrize("n_steps", [1, 3, 25])
@pytest.mark.parametrize("mixed", [True, False])
@pytest.mark.slow
def test_the_fused_decoder_draws_the_plain_ones_paths(monkeypatch, n_steps, mixed):
    y, X = pd.DataFrame({"a": wave(), "b": -wave()}), pd.DataFrame({"x": noise(60)})
    sizes = {"context_length": 12, "attention_span": 7, "n_layers": 2, "d_model": 16}
    model = tiny(DiffGPTForecaster, mix_columns=mixed, learning_rate=0.1, max_steps=9, **sizes)
    network, generator = (
        model.fit(y, X if mixed else None, fh=3).network_,
        torch.Generator().manual_seed(0),
    )
    tokens = torch.randint(100, 156, (3, 12 + n_steps, network.n_slots), generator=generator)
    batch = TokenBatch(tokens, tokens > 0, torch.randn(3, 12 + n_steps, 8, generator=generator))
    sampling = Sampling(21, 1, 1, 0)
    assert decoding._can_use_compiled_loop(network, sampling)
    fused = decode(network, batch, sampling)[0]
    monkeypatch.setattr(decoding, "_can_use_compiled_loop", lambda *_: False)
    # A draw on the edge of a bin may fall either way, and its path then goes on a little apart.
    errors = (fused - decode(network, batch, sampling)[0]).abs()
    assert errors.quantile(0.95) < 0.01
    assert errors.max() < 2


@pytest.mark.parametrize("seed", range(3))
def test_balanced_draws_give_a_random_walk_its_spread(seed):
    sampling = Sampling(64, 1.0, 1.0, seed, balanced=True)
    walks = torch.special.ndtri(sampling.uniforms(100)).cumsum(dim=0)
    spread = walks.std(dim=1, correction=0) / torch.arange(1, 101).sqrt()
    assert (spread - 1).abs().max() < 0.07
    assert torch.equal(sampling.uniforms(7), sampling.uniforms(100)[:7])
