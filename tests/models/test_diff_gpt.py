import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import DiffGPTDetector, DiffGPTForecaster
from skdelta.networks import decoding
from skdelta.networks.decoding import Sampling, decode
from skdelta.networks.diff_gpt import AttentionResidual, TokenBatch, soft_cross_entropy
from tests.helpers import assert_close, noise, panel, tiny, wave, weights
from tests.uncached import decode_uncached


@pytest.mark.parametrize("sigma", [0, 0.5, 2, 30])
def test_soft_cross_entropy(sigma):
    logits, truth = torch.randn(3, 40), torch.tensor([0, 17, 38])
    target = (-((torch.arange(40) - truth[:, None]) ** 2) / (2 * sigma**2 + 1e-9)).softmax(dim=1)
    expected = torch.nn.functional.cross_entropy(logits, target, reduction="none")
    torch.testing.assert_close(soft_cross_entropy(logits, truth, sigma), expected)


def test_attention_residuals_mix_by_normalised_keys():
    layer, sources = AttentionResidual(2), [torch.tensor([[3.0, 0]]), torch.tensor([[0, 1.0]])]
    layer.query.data = torch.tensor([np.log(3) / 2**0.5, 0], dtype=torch.float32)
    mixed = torch.tensor([[0.75 * 3, 0.25]])
    torch.testing.assert_close(layer(sources), mixed / mixed.square().mean().sqrt())


@pytest.mark.parametrize("framed", [True, False])
@pytest.mark.parametrize("sampling", [Sampling(1, 0, 1, 0), Sampling(5, 0.8, 0.9, 0)], ids=str)
@pytest.mark.parametrize("n_steps", [3, 25], ids=["trained length", "past it"])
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


def test_gradient_checkpointing_changes_nothing():
    plain, saving = (
        tiny(DiffGPTForecaster, dropout=0.3, gradient_checkpointing=x).fit(wave(), fh=3)
        for x in (False, True)
    )
    assert_close(weights(saving), weights(plain), 1e-6)


@pytest.mark.parametrize("mix_columns", [True, False])
def test_each_column_has_its_own_order(mix_columns):
    y = pd.DataFrame({"flat": noise(80), "walk": noise(80).cumsum(), "line": np.arange(80.0)})
    y += 0.01 * noise(80, 3)
    options = {"mix_columns": mix_columns, "sp": 1, "max_steps": 0, "log_scale": False}
    found = tiny(DiffGPTForecaster, order=[0, 1, 2], **options).fit(y, fh=2).predict()
    assert_close(found, [[0, y["walk"].iloc[-1], 80], [0, y["walk"].iloc[-1], 81]], 0.4)


def test_samples_are_joint_paths():
    y = panel({key: noise(200, seed=seed).cumsum() for seed, key in enumerate("ab")})
    model = tiny(DiffGPTForecaster, sp=1, max_steps=0, n_samples=400).fit(y, fh=10)
    paths = model.predict_samples()
    assert paths.index.names == ["sample", "series", "time"]
    table = paths["y"].unstack(["series", "time"])
    assert table.shape == (400, 20)
    assert_close(table.median(), model.predict()["y"], 1e-6)
    assert table["a", 208].corr(table["a", 209]) == pytest.approx(0.9**0.5, abs=0.03)
    assert abs(table["a", 209].corr(table["b", 209])) < 0.2
    assert len(model.predict_samples([2, 50], n_samples=3)) == 12


def test_samples_keep_to_the_recalibrated_intervals():
    y = panel({"noise": noise(900), "walk": noise(900, seed=1).cumsum()})
    model = tiny(DiffGPTForecaster, sp=1, order=1, context_length=24, n_samples=100)
    model.fit(y.groupby(level=0).head(100), fh=10).update(y, update_params=False)
    paths = model.predict_samples()["y"].unstack("sample")
    found = np.ptp(np.quantile(paths, [0.1, 0.9], axis=1, method="hazen"), axis=0)
    expected = np.diff(model.predict_interval(coverage=0.8)).ravel()
    np.testing.assert_allclose(found, expected, rtol=0.05)


@pytest.fixture(scope="module")
def spiked():
    y = wave(900)
    y[[650, 777]] += [6, -6]
    return y


def test_anomaly_scores_find_spikes(spiked):
    model = DiffGPTForecaster(max_steps=60, random_state=0).fit(spiked[:600])
    y = spiked.mask(spiked.index == 700)
    scores = model.anomaly_scores(y)["y"]
    assert list(scores.index[scores.isna()]) == [*range(6), 700]
    assert {650, 777} <= set(scores.nlargest(4).index)
    assert model.anomaly_scores(y[600:650]).notna().all(axis=None)


def test_a_score_is_minus_the_log_of_a_probability():
    model = tiny(DiffGPTForecaster, vocab_size=8, seasonal_framing=False, log_scale=False)
    y = pd.Series(np.tile([0.0, 3, 1, 2], 10))  # bins of 1
    model.set_params(non_negative=False).fit(y, fh=1)
    scores = [
        model.anomaly_scores(pd.Series([2.0 + step], [40])).iloc[0, 0] for step in range(-3, 4)
    ]
    assert np.exp(-np.array(scores)).sum() == pytest.approx(1, abs=1e-5)


def test_the_detector_flags_the_highest_scores(spiked):
    detector = DiffGPTDetector(DiffGPTForecaster(max_steps=60), contamination=0.005, random_state=0)
    scores = detector.fit(spiked[:600]).transform_scores(spiked[600:])
    assert_close(scores, detector.forecaster_.anomaly_scores(spiked[600:]).iloc[:, 0], 0)
    flagged = detector.predict(spiked[600:])["ilocs"]
    assert {50, 177} <= set(flagged)
    assert len(flagged) < 15
    assert 1 <= len(detector.predict(spiked[:600])) <= 3
