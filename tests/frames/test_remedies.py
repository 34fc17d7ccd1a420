"""The code that ends a message runs as printed, on a long table and before a backtest too."""

import re

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster, backtest, split_table
from tests.helpers import noise, wave

NAMES = {"time": "when", "target": "units", "series": "shop"}
MONTHS = pd.date_range("2017", periods=36, freq="MS")


def shops(times, units=2.0):
    rows = pd.DataFrame({"when": times, "units": units, "note": "open"})
    return pd.concat([rows.assign(shop=shop) for shop in "ab"], ignore_index=True)


@pytest.mark.parametrize(
    ("table", "message", "times"),
    [
        (shops([*range(2001, 2021), 9999], [2.0] * 20 + [40]), "sums up", range(2001, 2021)),
        (shops(pd.to_datetime(MONTHS.strftime("%Y-%d-%m"))), "dayfirst", MONTHS),
        (shops(MONTHS[:12].strftime("%d/%m/%Y")), "two ways", MONTHS[:12]),
        (shops([*map(str, range(45_000, 45_020)), "Sum"]), "'Sum'", range(45_000, 45_020)),
    ],
)
def test_a_remedy_for_a_table_mends_that_table(table, message, times):
    with pytest.raises(ValueError, match=message) as caught:
        split_table(table, **NAMES)
    variables = {"table": table, "pd": pd}
    exec(re.findall(r": (table = .*)", str(caught.value))[0], variables)
    y, X = split_table(variables["table"], **NAMES)
    assert y.loc["b"].index.tolist() == list(times)
    assert (y["units"] == 2).all()
    assert list(X.columns) == ["note"]


def test_each_printed_date_format_gives_the_date_shown_beside_it():
    table = shops(MONTHS[:12].strftime("%d/%m/57"))
    with pytest.raises(ValueError, match="two ways") as caught:
        split_table(table, **NAMES)
    choices = re.findall(r"For (.*), use .*date_format='(.*?)'", str(caught.value))
    assert len(choices) == 2
    for shown, date_format in choices:
        y, _ = split_table(table, **NAMES, date_format=date_format)
        assert y.loc["a"].index[1] == pd.Timestamp(shown)


def test_the_remedy_from_a_backtest_mends_text_stamps_in_y_and_x():
    late = pd.to_timedelta(np.random.default_rng(1).integers(0, 20, 80), "h")
    stamps = (pd.date_range("2022-05-01", periods=80) + late).strftime("%d.%m.%Y %H:%M")
    y, X = wave(80, stamps), pd.DataFrame({"price": noise(80), "kind": "a"}, stamps)
    with pytest.raises(ValueError, match="Resample") as caught:
        backtest(DeltaProductForecaster(max_steps=0), y, X, fh=3)
    variables = {"y": y, "X": X, "pd": pd}
    exec(re.findall(r": (y = .*)", str(caught.value))[0], variables)
    days = pd.date_range("2022-05-01", periods=80).tolist()
    assert variables["y"].index.tolist() == variables["X"].index.tolist() == days


def test_a_labels_own_text_is_never_taken_for_code():
    y = wave(21, [*MONTHS[:20].strftime("%Y-%m-%d"), "note: y = 3"])
    with pytest.raises(ValueError, match="has 'note: y = 3' among dates") as caught:
        DeltaProductForecaster().fit(y, y.to_frame("x"))
    assert str(caught.value).count("['note: y = 3']") == 2
