import inspect
import os
import random
import re
import warnings

import numpy as np
import pytest
import torch

from skdelta.training.optimizer import ScheduleFreeAdamW
from tests.helpers import assert_close, quick, wave, weights


def global_state():
    return str((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))  # noqa: NPY002


@pytest.mark.slow
def test_a_seed_repeats_and_leaves_the_global_generators_alone(cls):
    before = global_state()
    first, second, other = (
        quick(cls, dropout=0.5, random_state=x).fit(wave(), fh=3) for x in (1, 1, 2)
    )
    assert torch.equal(weights(first), weights(second))
    assert not torch.equal(weights(first), weights(other))
    assert_close(first.predict_interval(), first.predict_interval(), 0)
    assert_close(first.predict_interval(), second.predict_interval(), 0)
    quick(cls, random_state=None).fit(wave(), fh=3).predict()
    assert global_state() == before


@pytest.mark.slow
def test_silent_and_writes_nothing(cls, tmp_path, monkeypatch, capfd):
    model = quick(cls, validation_size=None)
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o500)
    with warnings.catch_warnings(action="error"):
        model.fit(wave(), fh=3).update(wave(65)[60:]).predict_interval()
    assert tuple(capfd.readouterr()) == ("", "")
    assert os.listdir() == []


def test_verbose_shows_a_bar(cls, capfd):
    model = quick(cls, verbose=1).fit(wave(), fh=3)
    assert "3/3" in capfd.readouterr().err
    model.predict()
    assert "1/1" in capfd.readouterr().err


def test_divergence_is_an_error_with_a_remedy(cls):
    with pytest.raises(ValueError, match="learning_rate"):
        quick(cls, learning_rate=1e30, max_steps=20).fit(wave(), fh=3)


def test_an_interrupt_propagates(cls, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ScheduleFreeAdamW, "step", interrupt)
    model = quick(cls)
    with pytest.raises(KeyboardInterrupt):
        model.fit(wave(), fh=3)
    assert not model.is_fitted


def test_max_time_ends_training(cls):
    model = quick(cls, max_steps=10**6, max_time=1e-9).fit(wave(), fh=3)
    assert model.history_["step"].max() == 1


@pytest.mark.parametrize(
    "bad",
    [
        {"d_model": -4},
        {"d_model": 10**9},
        {"batch_size": 0},
        {"context_length": 10**9},
        {"prediction_length": 10**9},
        {"dropout": 1.0},
        {"max_steps": 2.5},
        {"validation_size": -1},
        {"log_scale": "yes"},
        {"device": "cuda:99"},
        {"n_workers": 0},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named_at_fit(cls, bad):
    model = quick(cls, **bad)
    with pytest.raises(ValueError, match=next(iter(bad))):
        model.fit(wave(), fh=3)


def test_heads_must_divide_the_width(cls):
    if "n_heads" not in cls.get_param_names():
        pytest.skip("has no heads")
    with pytest.raises(ValueError, match="d_model.*divisible by n_heads"):
        quick(cls, n_heads=3).fit(wave(), fh=3)


def test_every_parameter_is_documented(cls):
    entries = re.findall(r"^ *(\w+(?:, \w+)*) : ", cls.__doc__.split("Attributes")[0], re.MULTILINE)
    assert sorted(", ".join(entries).split(", ")) == sorted(cls.get_param_names())


def test_the_source_of_the_class_can_be_found(cls):
    assert f"class {cls.__name__}(" in inspect.getsource(cls)
