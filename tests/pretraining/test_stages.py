import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from skdelta import DeltaProductForecaster, DiffGPTForecaster, TPALSTMForecaster
from skdelta.persistence.weights import SHIPPED, Weights, patch_length
from skdelta.pretraining import stages
from skdelta.pretraining.networks import SharedNetwork
from skdelta.pretraining.refining import SharedRefiner
from skdelta.pretraining.stages import NETWORKS, Stage, pretrain
from skdelta.pretraining.tasks import Task
from skdelta.prior import main
from skdelta.training.checkpoint import Checkpoint
from tests.helpers import assert_close, wave

SMALL = ["--max-steps", "2", "--batch-size", "4"]


@pytest.fixture(autouse=True)
def few_validation_batches(monkeypatch):
    usual = SharedNetwork.batches
    monkeypatch.setattr(SharedNetwork, "batches", lambda *x: replace(usual(*x), n_validation=6))


@pytest.mark.parametrize("model", ["delta-product", "tpa-lstm", "nonstationary"])
@pytest.mark.parametrize(("horizon", "length"), [(3, 24), (720, 144)])
def test_a_forecaster_s_network_computes_what_pretraining_did(monkeypatch, model, horizon, length):
    monkeypatch.setattr(Task, "draw", lambda *_: Task("hourly", 24, 24, 8766, 3000, horizon))
    shared = NETWORKS[model](d_model=16, n_layers=1).eval()
    for parameter in shared.parameters():
        parameter.data.normal_(std=0.05)
    drawn = replace(shared.batches(4), emphasis="covariates").training(np.random.default_rng(1))
    assert (patch_length(drawn.layout), drawn.layout.n_covariates > 0) == (length, True)
    network = shared.family.network(
        drawn.layout, shared.model_parameters | {"patch_length": length}
    ).eval()
    Weights(model, shared.settings, [], shared.arrays(), True).load_into(network, length)
    torch.testing.assert_close(network.quantiles(drawn.batch), shared.quantiles(drawn))


@pytest.mark.slow
def test_several_models_go_on_together_from_one_model_s_head(tmp_path):
    start = SHIPPED / "delta-product.npz"
    main(
        [
            str(tmp_path),
            "--model",
            "tpa-lstm,head",
            "--start",
            str(start),
            "--kept-pace",
            "1e-9",
            *SMALL,
        ]
    )
    assert {x.stem for x in tmp_path.iterdir()} == {"tpa-lstm", "head"}
    old, new = (Weights.load(x) for x in (start, tmp_path / "tpa-lstm.npz"))
    assert torch.equal(new.arrays["head.mixed.weight"], old.arrays["head.mixed.weight"])
    assert not new.arrays["head.direct.weight"].any()
    fitted = TPALSTMForecaster(weights=tmp_path / "head.npz", d_model=8).fit(wave(), fh=3)
    assert_close(fitted.predict(), wave(63)[60:], 1.5)


@pytest.mark.slow
def test_pretraining_learns_and_resumes_exactly(tmp_path, monkeypatch):
    # On fewer batches, so short a run's gain is lost in the noise.
    few = SharedNetwork.batches
    monkeypatch.setattr(SharedNetwork, "batches", lambda *x: replace(few(*x), n_validation=32))
    stage, save = Stage("head", max_steps=60, batch_size=16), Checkpoint.save
    whole = pretrain(stage)
    untrained = pretrain(replace(stage, max_steps=1, learning_rate=1e-9))
    assert whole.stages[0]["validation_loss"] < untrained.stages[0]["validation_loss"] - 0.05

    def save_and_stop(self, state):
        state["progress"]["seconds"] = 1e6
        save(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        pretrain(stage, checkpoint=tmp_path / "progress")
    resumed = pretrain(stage, checkpoint=tmp_path / "progress")
    torch.testing.assert_close(resumed.arrays, whole.arrays, rtol=0, atol=0)
    assert resumed.stages[0]["seconds"] >= 1e6  # the record counts the time before the stop


@pytest.mark.parametrize(
    ("model", "cls"), [("delta-product", DeltaProductForecaster), ("diff-gpt", DiffGPTForecaster)]
)
@pytest.mark.slow
def test_the_command_s_file_sets_the_size(tmp_path, model, cls):
    path = tmp_path / "own"
    main([str(path), "--model", model, "--d-model", "16", "--n-layers", "1", *SMALL])
    main([str(path), "--model", model, "--start", str(path), *SMALL])
    assert len(Weights.load(path).stages) == 2
    fitted = cls(weights=path, random_state=0).fit(wave(), fh=3)
    assert (fitted.weights_, len(fitted.network_.blocks)) == (str(path), 1)
    with pytest.raises(ValueError, match="do not fit: they need d_model=16"):
        cls(weights=path, d_model=48).fit(wave(), fh=3)
    with pytest.raises(
        ValueError, match=f"are for --model {model}, and this forecaster takes tpa-lstm or head"
    ):
        TPALSTMForecaster(weights=path).fit(wave(), fh=3)
    saved = pickle.dumps(fitted)
    path.unlink()
    assert_close(pickle.loads(saved).predict(), fitted.predict(), 0)


@pytest.mark.slow
def test_the_command_trains_a_refiner_of_the_shipped_shape(tmp_path, monkeypatch):
    usual = SharedRefiner.batches
    monkeypatch.setattr(SharedRefiner, "batches", lambda *x: replace(usual(*x), n_validation=2))
    main([str(tmp_path / "refiner.npz"), "--model", "refiner", *SMALL])
    trained, shipped = (Weights.load(x / "refiner.npz").arrays for x in (tmp_path, SHIPPED))
    assert {name: x.shape for name, x in trained.items()} == {
        name: x.shape for name, x in shipped.items()
    }
    assert trained["refiner.output.weight"].any()  # It starts at zero.


@pytest.mark.slow
def test_two_workers_pretrain(monkeypatch):
    usual = SharedNetwork.batches  # with nothing to validate on, the last weights are kept
    monkeypatch.setattr(SharedNetwork, "batches", lambda *x: replace(usual(*x), n_validation=0))
    monkeypatch.setattr(stages, "mean_loss", lambda *_: 0)
    first = pretrain(Stage(sizes={"d_model": 8}, max_steps=3, batch_size=8, n_workers=2))
    assert first.stages[0]["max_steps"] == 3
    assert first.arrays["head.mixed.weight"].any()


@pytest.mark.parametrize("fault", ["absent", "text", "pickle", "objects", "cut short"])
def test_a_bad_file_is_named_and_never_run(tmp_path, fault):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path, whole = tmp_path / "weights.npz", (SHIPPED / "head.npz").read_bytes()
    if fault == "objects":
        np.savez(path, about=np.array([Trap()]))
    elif fault != "absent":
        path.write_bytes({"text": b"1,2", "pickle": pickle.dumps(Trap())}.get(fault, whole[:999]))
    with pytest.raises(ValueError, match="weights.npz.*python -m skdelta.prior"):
        DeltaProductForecaster(weights=path).fit(wave(), fh=3)
    assert not (tmp_path / "ran").exists()


def test_the_shipped_weights_are_small():
    assert {path.stem for path in SHIPPED.iterdir()} == set(NETWORKS)
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 6e6


@pytest.mark.slow
def test_a_stage_that_keeps_half_of_the_way_is_the_mean_of_its_start_and_its_end(monkeypatch):
    usual = SharedNetwork.batches  # with nothing to validate on, the last weights are kept
    monkeypatch.setattr(SharedNetwork, "batches", lambda *x: replace(usual(*x), n_validation=0))
    monkeypatch.setattr(stages, "mean_loss", lambda *_: 0.0)
    stage, start = Stage("head", max_steps=2, batch_size=4), Weights.load(SHIPPED / "head.npz")
    whole, half = (pretrain(replace(stage, reach=x), start).arrays for x in (1, 0.5))
    name = "head.mixed.weight"
    assert not torch.allclose(whole[name], start.arrays[name], atol=1e-3)
    torch.testing.assert_close(half[name], (whole[name] + start.arrays[name]) / 2)
