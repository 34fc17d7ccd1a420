import numpy as np
import pandas as pd

from skdelta import TPALSTMForecaster
from tests.helpers import assert_close, panel, quick, wave

DAYS = pd.date_range("2021-01-01", periods=70)


def test_each_series_keeps_its_name_level_and_end(cls):
    shapes = {"T1": (1, 60), "T2": (100, 50), "T11": (10_000, 55)}
    y = panel({key: level * (1 + wave(n, DAYS[:n]) / 100) for key, (level, n) in shapes.items()})
    model = quick(cls).fit(y, fh=3)
    medians, bands = model.predict(), model.predict_interval()
    assert medians.index.names == ["series", "time"]
    assert bands.index.equals(medians.index)
    for key, (level, n) in shapes.items():
        assert medians.loc[key].index.equals(DAYS[n : n + 3])
        assert_close(medians.loc[key] / level, 1.1, 0.1)


def test_a_hierarchy_with_several_columns(cls):
    keys = [("a", "x"), ("a", "y"), ("b", "x")]
    frames = {
        key: pd.DataFrame({"u": wave() + 100 * i, "v": -wave()}) for i, key in enumerate(keys)
    }
    medians = quick(cls).fit(pd.concat(frames), fh=2).predict()
    assert list(medians.index) == [(*key, t) for key in keys for t in (60, 61)]
    assert_close(medians["u"], np.repeat([10, 110, 210], 2), 8)
    assert_close(medians["v"], -10, 8)


def test_a_forecast_does_not_depend_on_its_batch(cls):
    model = quick(cls, sp=6).pretrain(panel([wave(seed=seed) for seed in range(3)]), fh=3)
    model.set_params(max_steps=0)
    alone = model.fit(panel([wave()]), fh=3).predict_interval()
    beside = model.fit(panel([wave(), 1e9 * wave(90, seed=1) ** 3]), fh=3).predict_interval()
    assert_close(beside.loc[0], alone.loc[0])


def test_arrays_come_back_as_arrays(cls):
    medians = quick(cls).fit(wave().to_numpy(), fh=3).predict()
    assert isinstance(medians, np.ndarray)
    assert_close(medians.ravel(), quick(cls).fit(wave(), fh=3).predict(), 0)


def test_a_large_panel_is_worked_in_parts_to_the_same_result(monkeypatch):
    y = panel([wave(40 + 9 * i, seed=i) ** (i + 1) for i in range(7)])
    expected = quick(TPALSTMForecaster, context_length=12).fit(y, fh=3).predict_interval()
    for module in ("panel", "schema"):
        monkeypatch.setattr(f"skdelta.frames.{module}.ROWS_AT_ONCE", 100)
    assert_close(
        quick(TPALSTMForecaster, context_length=12).fit(y, fh=3).predict_interval(), expected, 0
    )
