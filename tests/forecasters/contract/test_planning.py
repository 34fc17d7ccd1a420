"""Means, flat tables, totals, new items and pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.helpers import assert_close, noise, panel, quick, wave

DAYS = pd.date_range(end="2024-06-05", periods=120)


def untrained(cls):
    return quick(cls, max_steps=0)


def shops():
    series = {
        (s, i): wave(60, DAYS[-60:], seed=n) * (1 + n)
        for n, (s, i) in enumerate(["ax", "ay", "bx"])
    }
    return pd.concat(series, names=["shop", "item", "date"]).to_frame()


def test_the_table_holds_what_the_other_methods_give(cls):
    model = untrained(cls).fit(shops(), fh=3)
    table = model.predict_table(coverage=[0.8, 0.95])
    bounds = ["lower_80", "upper_80", "lower_95", "upper_95"]
    assert list(table) == ["shop", "item", "date", "median", "mean", *bounds]
    table = table.set_index(["shop", "item", "date"])
    assert table.index.equals(model.predict().index)
    assert_close(table[["median"]], model.predict(), 0)
    assert_close(table[["mean"]], model.predict_proba().mean(), 0.01)
    assert_close(table[bounds], model.predict_interval(coverage=[0.8, 0.95]), 1e-9)
    by_item = model.predict_table(by="item").set_index(["item", "date"])
    assert_close(by_item["mean"], table["mean"].groupby(["item", "date"]).sum(), 1e-9)
    assert_close(by_item.loc["y"], table.loc["a", "y"].iloc[:, :4], 0.05)


def test_one_series_of_several_columns(cls):
    model = untrained(cls).fit(pd.DataFrame({"u": wave(), "v": -wave()}), fh=2)
    table = model.predict_table(by=[])
    assert table[["time", "column"]].to_numpy().tolist() == [[t, c] for t in (60, 61) for c in "uv"]
    assert_close(table["mean"], np.ravel(model.predict_mean()), 0)
    assert isinstance(untrained(cls).fit(wave(), fh=2).predict_mean(), pd.Series)


@pytest.mark.parametrize(("chance", "size"), [(0.04, 1), (0.2, 9)])
@pytest.mark.slow
def test_means_of_sparse_demand_add_up_and_agree_with_the_paths(cls, chance, size):
    rng = np.random.default_rng(1)
    demand = (rng.random((120, 100)) < chance) * rng.geometric(1 / size, (120, 100))
    model = untrained(cls).fit(panel(demand), fh=4)
    mean = model.predict_mean().mean().item()
    assert mean == pytest.approx(chance * size, rel=0.1)
    assert model.predict_samples(n_samples=200).mean().item() == pytest.approx(mean, rel=0.1)


@pytest.mark.parametrize("shared", [0, 1.5])
def test_the_interval_of_a_total_allows_for_a_shared_shock(cls, shared):
    values = 50 + noise(25, 250) + shared * noise(250, seed=1)
    total = untrained(cls).fit(panel(values), fh=8).predict_table(by=[])
    low, high = norm(25 * 50, np.sqrt(25 + (25 * shared) ** 2)).cdf(
        total[["lower_80", "upper_80"]].T
    )
    assert 0.68 < (high - low).mean() < 0.92


def test_a_total_that_would_lack_a_series_is_refused(cls):
    model = untrained(cls).fit(panel([wave(60), wave(50)]), fh=2)
    with pytest.raises(ValueError, match="end at different times"):
        model.predict_table(by=[])
    with pytest.raises(ValueError, match=r"by names \['shop'\].*\['series'\]"):
        model.predict_table(by=["shop"])


def test_an_item_with_one_row_borrows_the_panels_week_and_spread(cls):
    week = np.where(DAYS.weekday == 0, 3.0, 1)
    items = {
        i: pd.Series(10 * (i + 1) * week * (1 + noise(120, seed=i) / 10), DAYS) for i in range(8)
    }
    model = untrained(cls).fit(panel(items | {99: pd.Series([20.0], DAYS[-1:])}), fh=7)
    plan = model.predict_table().query("series == 99")
    np.testing.assert_allclose(plan["median"], 20 * week[-7:], rtol=0.3)
    assert (plan["upper_80"] - plan["lower_80"] > 2).all()


def test_an_item_that_only_the_future_names_is_forecast_from_its_peers(cls):
    levels = {"a": 10, "b": 12, "c": 14, "d": 100, "e": 120, "f": 140, "new": 0, "left out": 5}
    y = panel({k: pd.Series(x + noise(63, seed=x) / 5, DAYS[-63:]) for k, x in levels.items()})
    X = pd.DataFrame({"kind": np.repeat([*"sssll", "l", "l", "s"], 63)}, y.index)
    X = X.drop([("new", day) for day in DAYS[-63:-2]])
    model = untrained(cls).set_params(
        weights="auto" if "n_samples" not in cls.get_param_names() else None
    )
    model.fit(y.drop(["new", "left out"]).groupby(level=0).head(60), X, fh=3)
    table = model.predict_table(X=X)
    assert set(table["series"]) == {*"abcdef", "new"}
    new = table.query("series == 'new'")
    assert new["time"].tolist() == list(DAYS[-2:])
    assert_close(new[["lower_80", "median", "mean", "upper_80"]], [[100, 120, 120, 140]] * 2, 2)
    assert_close(model.predict_table(X=X, by=[])["mean"], [396, 516, 516], 4)
    assert_close(model.predict_samples(X=X).xs("new", level=1).mean(), 120, 3)
    assert_close(model.predict_components(X=X).sum(axis=1), model.predict(X=X)["y"], 1e-9)


def test_outliers_are_listed_and_drawn(cls):
    y = shops()
    assert untrained(cls).fit(y, fh=3).outliers_.empty
    y.loc[("a", "y", DAYS[-9]), "y"], clean = 900, y.loc[("a", "y", DAYS[-9]), "y"]
    model = untrained(cls).fit(y, fh=3)
    ((*description, replacement),) = model.outliers_.to_numpy().tolist()
    assert description == ["a", "y", DAYS[-9], "y", 900]
    assert replacement == pytest.approx(clean, abs=2)
    assert [axis.get_title() for axis in model.plot(series="a")] == ["a, x", "a, y"]
    axis = model.plot(series=("a", "y"), ax=plt.subplots()[1])
    lines = {line.get_label(): line.get_ydata() for line in axis.lines}
    assert_close(lines["median"], model.predict().loc["a", "y"]["y"], 1e-9)
    assert_close(lines["history"], y.loc["a", "y"]["y"], 0)
    assert list(lines["outlier"]) == [900]
    plt.close("all")
