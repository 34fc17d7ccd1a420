"""Tables are read as people type and save them. Every remedy that an error prints is run."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from skdelta import TPALSTMForecaster
from tests.helpers import assert_close, noise, panel, wave

DAYS = pd.date_range("2023-02-20", periods=66)
SALES = wave(60, DAYS[:60]).round(2).rename_axis("date")
SHOPS = panel({"north": SALES, "south": SALES + 5})


def forecast(y, X=None):
    return TPALSTMForecaster(max_steps=0, calibrate=False, sp=6).fit(y, X, fh=6).predict(X=X)


def remedied(y, match, choice=0):
    with pytest.raises((TypeError, ValueError), match=match) as caught:
        forecast(y)
    names = {"y": y, "pd": pd, "np": np}
    exec(re.findall(r": (y = .*)", str(caught.value))[choice], names)
    return names["y"]


def assert_is_clean(y, clean=SALES):
    actual, expected = forecast(y), forecast(clean)
    assert actual.index.tolist() == expected.index.tolist()
    assert_close(np.ravel(actual), np.ravel(expected), 1e-9)


def spelt(y, form):
    if y.index.nlevels == 1:
        return y.set_axis(y.index.strftime(form))
    return y.set_axis(y.index.set_levels(y.index.levels[1].strftime(form), level=1))


def read(text, n_levels=1):
    return pd.read_csv(io.StringIO(text), index_col=list(range(n_levels)))


@pytest.mark.parametrize("y", [SALES, SHOPS], ids=["series", "panel"])
@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 00:00", "%B %d, %Y", "%d-%b-%y", "%Y/%m/%d", " %Y-%m-%d "],
)
def test_dates_in_any_common_spelling(y, form):
    assert_is_clean(spelt(y, form), y)


@pytest.mark.parametrize(
    ("freq", "form"), [("MS", "%d/%m/%Y"), ("MS", "%b %Y"), ("W-MON", "%G-W%V")]
)
def test_months_and_weeks_as_text(freq, form):
    y = wave(60, pd.date_range("2015", periods=60, freq=freq))
    assert_is_clean(spelt(y, form), y)


@pytest.mark.parametrize("as_panel", [False, True])
def test_two_readings_are_both_shown(as_panel):
    y = wave(12, [f"01/{n:02}/2023" for n in range(1, 13)])
    y = panel([y, y]) if as_panel else y
    message = r"(?s)two ways.*split_table\(..., date_format='%d/%m/%Y'.*date_format='%m/%d/%Y'"
    firsts = {forecast(remedied(y, message, i)).index.get_level_values(-1)[0] for i in (0, 1)}
    assert firsts == {pd.Timestamp("2023-01-13"), pd.Timestamp("2024-01-01")}


def test_a_few_later_rows_are_read_as_the_fitted_ones_were():
    y = spelt(wave(66, pd.date_range("2023-01-01", periods=66)), "%d/%m/%Y")
    model = TPALSTMForecaster(max_steps=0).fit(y[:62], fh=1)
    assert model.update(y[62:64], update_params=False).cutoff[0] == pd.Timestamp("2023-03-05")


def test_arrow_types():
    X = pd.DataFrame({"kind": np.resize(["a", "b", "b"], 66), "price": noise(66)}, DAYS)
    arrow_y, arrow_X = (
        x.reset_index().convert_dtypes(dtype_backend="pyarrow").set_index(x.index.name or "index")
        for x in (SALES, X)
    )
    assert_close(forecast(arrow_y, arrow_X)["y"], forecast(SALES, X), 1e-9)
    for kind in ("date32[pyarrow]", "string[pyarrow]", "category"):
        assert_is_clean(SALES.set_axis(pd.Index(SALES.index.date).astype(kind)))


@pytest.mark.parametrize("y", [SALES, SHOPS], ids=["series", "panel"])
def test_stray_rows_and_columns_from_spreadsheets(y):
    (header, *rows), n = y.to_csv().splitlines(), y.index.nlevels
    keys = "north," * (n - 1)

    def table(*lines):
        return read("\n".join(lines), n)

    assert_is_clean(table(*(line + "," for line in (header, *rows, "," * n, "," * n))), y)
    assert_is_clean(remedied(table(header, *rows, f"{keys}Total,600"), "'Total'"), y)
    assert_is_clean(remedied(table(header, *rows, "," * n + "600"), r"missing labels.*\[600"), y)
    assert_is_clean(remedied(table(header, f"{keys}day,EUR", *rows), "'day'"), y)
    assert_is_clean(remedied(table("Sales" + "," * n, header, *rows), "skiprows"), y)


@pytest.mark.parametrize("ids", [["north", "south"], [11, 12]])
@pytest.mark.parametrize("dates", ["dates", "text", "index"])
def test_a_long_frame(ids, dates):
    clean = SHOPS.rename(dict(zip(["north", "south"], ids, strict=True)), level=0)
    long = (spelt(clean, "%d.%m.%Y") if dates == "text" else clean).reset_index()
    assert_is_clean(
        remedied(long.set_index("time") if dates == "index" else long, "set_index"), clean
    )


@pytest.mark.parametrize("ids", [["north", "south"], [1, 2]])
def test_swapped_levels(ids):
    clean = SHOPS.rename(dict(zip(["north", "south"], ids, strict=True)), level=0)
    assert_is_clean(remedied(clean.swaplevel(), "swaplevel"), clean)


def test_cohorts_may_be_named_by_their_dates():
    cohorts = panel({day: wave() for day in DAYS[:3]}).rename_axis(["cohort", "age"])
    assert forecast(cohorts).index[-1] == (DAYS[2], 65)


@pytest.mark.parametrize("y", [SALES, SHOPS], ids=["series", "panel"])
def test_repeated_stamps(y):
    assert_is_clean(remedied(pd.concat([y, y[3:4]]), "repeated"), y)


@pytest.mark.parametrize("form", [None, "%d/%m/%Y %H:%M:%S"])
@pytest.mark.parametrize("as_panel", [False, True])
def test_resampling_keeps_the_datas_own_step(as_panel, form):
    stamps = pd.date_range("2023-05-20", periods=306, freq="20min")
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 700, 300), unit="s")
    y = wave(300, stamps[:300] + late)
    y = panel([y, y]) if as_panel else y
    actual = forecast(remedied(spelt(y, form) if form else y, "20min"))
    assert actual.index.get_level_values(-1)[:6].equals(stamps[300:])


@pytest.mark.parametrize("twin", ["malmö", "Malmö ", unicodedata.normalize("NFD", "Malmö")])
def test_lookalikes_are_kept_apart_with_a_warning(twin):
    with pytest.warns(UserWarning, match="series names 'Malm.* and '[Mm]alm"):
        assert len(forecast(panel({"Malmö": SALES, twin: SALES}))) == 12
    for place in (3, 62):
        X = pd.DataFrame({"town": np.resize(["Malmö", "Lund"], 66).astype(object)}, DAYS)
        X.iloc[place] = twin
        with pytest.warns(UserWarning, match="categories of 'town'"):
            TPALSTMForecaster(max_steps=0).fit(SALES, X[:60], fh=6).predict(X=X[60:])


def test_the_wrong_separator_is_named():
    for options in ({}, {"decimal": ","}):
        with pytest.raises(ValueError, match="sep=';'"):
            forecast(read(SALES.to_csv(sep=";", **options)))


@pytest.mark.parametrize("y", [SALES, SHOPS], ids=["series", "panel"])
def test_values_in_place_of_the_index(y):
    backwards = y.reset_index().iloc[:, ::-1].to_csv(index=False)
    assert_is_clean(remedied(read(backwards), "set_index"), y)
