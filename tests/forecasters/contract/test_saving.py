import copy
import io
import pickle
import pickletools
import subprocess
import sys

import joblib
import pandas as pd
import pytest
from sktime.base import load

from tests.helpers import FORECASTERS, assert_close, noise, panel, quick, wave

HOURS = pd.date_range("2021-03-26", periods=63, freq="h", tz="Europe/Paris")
Y = panel({key: wave(60, HOURS[:60], seed) for seed, key in enumerate("ab")})
X = panel({key: pd.DataFrame({"x": noise(63), "kind": key}, HOURS) for key in "ab"})


def through_joblib(model):
    joblib.dump(model, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


def test_every_way_of_saving_keeps_the_forecast(cls, tmp_path):
    model = quick(cls, validation_size=None).fit(Y, X, fh=3)
    model.save(tmp_path / "model").close()
    twins = pickle.loads(pickle.dumps(model)), through_joblib(model), copy.deepcopy(model)
    for twin in (*twins, load(model.save()), load(tmp_path / "model.zip")):
        pd.testing.assert_frame_equal(twin.predict_interval(X=X), model.predict_interval(X=X))
        pd.testing.assert_frame_equal(twin.history_, model.history_)
        assert twin.get_params() == model.get_params()
        assert twin.cutoff.equals(model.cutoff)


@pytest.mark.slow
def test_a_loaded_model_goes_on_learning(cls):
    model = quick(cls).fit(wave(), fh=3)
    twin, later_values = pickle.loads(pickle.dumps(model)), wave(70)[60:]
    assert_close(twin.update(later_values).predict(), model.update(later_values).predict(), 0)


@pytest.mark.slow
def test_a_new_process_without_the_device_gives_the_same(tmp_path):
    models = [quick(cls).fit(wave(), fh=3) for cls in FORECASTERS]
    for model in models:
        model.device = "cuda:7"
    (tmp_path / "models").write_bytes(pickle.dumps(models))
    code = "import pickle; print([m.predict().tolist() for m in pickle.load(open('models', 'rb'))])"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.strip() == str([model.predict().tolist() for model in models])


@pytest.mark.slow
def test_a_pickle_names_only_the_public_class(cls):
    data = pickle.dumps(quick(cls).pretrain(Y, X).fit(Y, X, fh=3))
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {x for x in words if x.split(".")[0] in ("skdelta", "pandas", "torch", "sktime")} == {
        "skdelta"
    }


@pytest.mark.slow
def test_a_pickle_does_not_grow_with_the_data(cls):
    short, long = (len(pickle.dumps(quick(cls).fit(wave(n), fh=3))) for n in (1000, 20_000))
    assert long < 1.1 * short


def test_a_newer_format_is_refused(cls):
    state = quick(cls).fit(wave(), fh=3).__getstate__()
    state["format_version"] += 1
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        cls.__new__(cls).__setstate__(state)
