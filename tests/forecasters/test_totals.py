"""Test totals over series and time, and the period that a plan covers, on one forecaster."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sktime.forecasting.base import ForecastingHorizon

import skdelta
from tests.helpers import assert_close, noise, panel, wave

DAYS = pd.date_range(end="2024-02-10", periods=150)  # a Saturday


def model(**changes):
    return skdelta.DeltaProductForecaster(max_steps=0, random_state=0, **changes)


def shops(n_shops=4):
    return panel({f"s{i}": pd.Series(50 + noise(150, seed=i), DAYS) for i in range(n_shops)})


def test_a_period_that_has_begun_holds_its_actuals_and_an_unfinished_one_is_left_out():
    y = shops()
    fitted = model().fit(y, fh=60)
    means, months = fitted.predict_mean()["y"], fitted.predict_table(freq="M")
    assert months["time"].astype(str).tolist() == ["2024-02", "2024-03"] * 4
    known = pd.concat([y["y"], means]).loc["s1"]
    assert_close(months["mean"][2:4], [known["2024-02"].sum(), known["2024-03"].sum()], 1e-9)
    assert ((months["lower_80"] < months["mean"]) & (months["mean"] < months["upper_80"])).all()
    assert_close(fitted.predict_table(by=[], freq="horizon")["mean"], means.sum(), 1e-9)
    assert fitted.predict_table(fh=[1, 2, 4, *range(9, 16)], by=[], freq="W")[
        "time"
    ].dt.start_time.dt.day.tolist() == [5, 19]


def test_a_gap_in_the_period_so_far_lowers_no_total():
    y = shops()
    y.loc[("s0", slice("2024-02-03", "2024-02-07")), "y"] = np.nan
    february = (
        model().fit(y.drop([("s1", day) for day in DAYS[-2:]]), fh=19).predict_table(freq="M")
    )
    assert_close(february["mean"], 29 * 50, 20)


@pytest.mark.parametrize(
    ("index", "freq", "message"),
    [
        (DAYS, "Q", "To finish 2024Q1.*fh=50"),
        (DAYS, "h", "shorter than the data's step"),
        (DAYS, "fortnight", "pandas period"),
        (DAYS, "2W", "pandas period"),
        (None, "W", "needs dates"),
    ],
)
def test_an_unusable_freq_is_named_in_the_error(index, freq, message):
    with pytest.raises(ValueError, match=message):
        model().fit(wave(150, index), fh=7).predict_table(freq=freq)


def test_by_takes_a_column_that_is_fixed_for_each_series():
    y = shops(40)
    number = y.index.codes[0]
    X = pd.DataFrame(
        {
            "size": np.where(number < 10, "big", None),
            "town": "t" + number.astype(str).astype(object),
        },
        y.index,
    )
    X["size"] = X["size"].mask(number >= 35, "tiny")
    fitted = model(past_covariates="rain").fit(y, X.assign(rain=noise(len(X))), fh=1)
    assert_close(fitted.predict_table(by="size")["mean"], [500, 250, 1250], 8)
    assert len(fitted.predict_table(X=X, by=["town"])) == 40
    for by, message in {"town": "Pass an X", "rain": "changes within", "x": "no such"}.items():
        with pytest.raises(ValueError, match=message):
            fitted.predict_table(by=by)


@pytest.mark.parametrize("shared", [0, 0.6])
@pytest.mark.slow
def test_a_total_of_slow_sellers_over_series_and_time_is_covered(shared):
    rng = np.random.default_rng(4)

    def draw(*shape):
        shock = rng.lognormal(-(shared**2) / 2, shared, (*shape[:-2], 1, shape[-1]))
        return rng.poisson(0.6 * shock * np.ones(shape))

    coverages = []
    for _ in range(4):
        total = model().fit(panel(draw(30, 200)), fh=10).predict_table(by=[], freq="horizon")
        sums = pd.Series(draw(500, 30, 10).sum(axis=(1, 2)))
        coverages.append(sums.between(*total.loc[0, ["lower_80", "upper_80"]]).mean())
    assert 0.72 < np.mean(coverages) < 0.88


@pytest.mark.slow
def test_each_series_keeps_its_own_dynamics_and_its_own_partners():
    values = noise(60, 200)
    values[:30] = values[:30].cumsum(axis=1)
    values[31] = -values[30]
    paths = model().fit(panel(values), fh=10).predict_samples(n_samples=400)["y"]
    paths = paths.to_numpy().reshape(400, 60, 10)
    laws = norm(10 * values[:30, -1], np.sqrt(385)), norm(0, np.sqrt(10))
    for law, sums in zip(laws, np.split(paths.sum(axis=2), 2, axis=1), strict=True):
        low, high = law.cdf(np.quantile(sums, [0.1, 0.9], axis=0))
        assert_close((high - low).mean(), 0.8, 0.1)
    assert np.corrcoef(paths[:, 30, 4], paths[:, 31, 4])[0, 1] < -0.85


@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize("has_price", [False, True])
def test_a_plan_covers_one_period_without_the_items_that_have_ended(absent, has_price):
    rng, weeks = np.random.default_rng(0), pd.date_range("2021-03-07", periods=84, freq="W")
    table = pd.MultiIndex.from_product([[*"abc", "gone", "late"], weeks]).to_frame(
        name=["item", "week"]
    )
    table["units"] = np.where(table["week"] < weeks[80], rng.poisson(90, len(table)), np.nan)
    table["price"] = rng.choice([1.0, 1.5], len(table))
    is_gone = (table["item"] == "gone") & (table["week"] >= weeks[60])
    is_late = (table["item"] == "late") & table["week"].isin(weeks[78:80]) & (absent == "missing")
    table = table[~is_gone & ~is_late].drop(columns=[] if has_price else "price")
    y, X = skdelta.split_table(table, time="week", target="units", series="item", absent=absent)
    fitted = model().fit(y, X, fh=4)
    if absent == "zero" and not has_price:
        plan = fitted.predict_table(X=X)
        assert plan.query("item == 'gone'")["mean"].max() < 1
    else:
        with pytest.warns(UserWarning, match="leaves out 1 series.*'gone'"):
            plan, total = fitted.predict_table(X=X), fitted.predict_table(X=X, by=[])
        assert fitted.ended_series(X)["item"].tolist() == ["gone"]
        assert_close(total["mean"], 4 * 90, 15)
    current = plan.query("item != 'gone'")
    assert current["week"].tolist() == list(weeks[80:]) * 4
    assert_close(current["mean"], 90, 9)


def test_a_plan_is_of_the_current_items_even_if_most_have_ended():
    y = shops(5)
    y = y[(y.index.codes[0] < 2) | (y.index.get_level_values(1) < DAYS[100])]
    with pytest.warns(UserWarning, match="leaves out 3 series"):
        plan = model().fit(y, fh=1).predict_table()
    assert plan["time"].tolist() == [pd.Timestamp("2024-02-11")] * 2


def test_sktimes_methods_go_on_from_each_series_end_and_agree_on_the_same_dates():
    fitted = model().fit(shops().drop([("s3", DAYS[-1]), ("s3", DAYS[-2])]), fh=3)
    assert fitted.predict().loc["s3"].index[0] == DAYS[-2]
    plan = fitted.predict_table()
    dates = ForecastingHorizon(pd.date_range("2024-02-11", periods=3), is_relative=False)
    assert_close(plan["median"], fitted.predict(dates)["y"], 1e-9)


def test_a_series_that_is_ahead_of_the_rest_has_its_actual_value():
    y = shops().drop([(shop, DAYS[-1]) for shop in ("s0", "s1", "s2")])
    first = model().fit(y, fh=2).predict_table().query("series == 's3'").iloc[0]
    assert first["time"] == DAYS[-1]
    assert_close(first[["mean", "lower_80", "upper_80"]].tolist(), y.loc[("s3", DAYS[-1]), "y"])


def test_a_request_that_is_too_large_is_refused():
    y = panel(noise(300, 12))
    with pytest.raises(ValueError, match="30,000,000 values.*limit"):
        model().fit(y, fh=100_000)
    fitted = model().fit(y, fh=10)
    with pytest.raises(ValueError, match="Lower n_samples"):
        fitted.predict_samples(n_samples=100_000)
    with pytest.raises(ValueError, match="30,000,000 values.*limit"):
        fitted.predict([100_000])


def test_plots_add_up_the_history_too_and_keep_names_as_text():
    names = ["$5 #off $_", "_50% $1 {or $2"]
    y = panel({name: pd.Series(50 + noise(150), DAYS) for name in names})
    fitted = model().fit(y, fh=19)
    axis = fitted.plot(by=[], freq="M")
    lines = {line.get_label(): line.get_ydata() for line in axis.lines}
    assert_close(
        lines["history"],
        [y.swaplevel().sort_index().loc[x, "y"].sum() for x in ("2023-12", "2024-01")],
    )
    assert_close(lines["median"], fitted.predict_table(by=[], freq="M")["median"])
    parts = fitted.plot_components()
    assert [text.get_text() for text in parts.legends[0].get_texts()] == names
    assert len(fitted.plot_components(series=names[1]).axes[0].lines) == 1
    for figure in (fitted.plot()[0].figure, parts):
        figure.savefig(io.BytesIO())
    plt.close("all")


def test_an_item_that_launches_within_a_period_joins_its_total():
    future = pd.date_range("2024-02-20", "2024-02-29")
    X = pd.DataFrame(index=pd.MultiIndex.from_product([["new"], future], names=["series", "time"]))
    february = model().fit(shops(), fh=19).predict_table(X=X, by=[], freq="M")
    assert_close(february["mean"], [50 * (4 * 29 + 10)], 30)


def test_weekly_series_on_different_weekdays_add_up_by_week():
    weeks = [pd.date_range(day, periods=60, freq="7D") for day in ("2023-01-02", "2023-01-06")]
    y = panel([pd.Series(50 + noise(60), dates) for dates in weeks])
    assert_close(model().fit(y, fh=3).predict_table(by=[], freq="W")["mean"], [100] * 3, 2)


def test_an_item_that_has_been_blank_for_months_has_ended():
    y = shops()
    y.loc[("s1", slice(DAYS[40], None)), "y"] = y.loc[("s2", slice(DAYS[130], None)), "y"] = np.nan
    assert model().fit(y, fh=1).ended_series()["series"].tolist() == ["s1"]


def test_a_column_with_one_category_is_not_needed_again():
    y = shops()
    fitted = model().fit(y, pd.DataFrame({"department": "food"}, y.index), fh=1)
    assert fitted.predict_table(by="department")["department"].tolist() == ["food"]


@pytest.mark.parametrize(
    ("item", "day", "message"),
    [(7, "2024-02-11", "two series"), ("007", "2024-04-11", "2024-04-11")],
)
def test_a_nightly_row_with_a_changed_key_type_or_a_mistyped_month_is_refused(item, day, message):
    options = {"time": "time", "target": "y", "series": "series", "absent": "zero"}
    table = shops().rename({"s0": "007"}).reset_index()
    fitted = model().fit(*skdelta.split_table(table, **options), fh=1)
    night = pd.DataFrame({"series": [item], "time": [day], "y": [50]})
    with pytest.raises(ValueError, match=message):
        fitted.update(*skdelta.split_table(night, **options), update_params=False)


@pytest.mark.parametrize("scatter", [0, 0.5])
def test_a_promotions_interval_is_as_wide_as_its_lifts_have_differed(scatter):
    is_on = np.random.default_rng(0).random((20, 104)) < 0.15
    is_on[:, -4:] = [False, True, False, False]
    logs = 5 + 0.1 * noise(20, 104) + is_on * (1.5 + scatter * noise(20, 104, seed=1))
    X = panel(is_on * 1.0).add_prefix("offer ")
    plan = model().fit(panel(np.exp(logs[:, :100])), X, fh=4).predict_table(X=X)
    deviations = (np.log(plan["upper_80"] / plan["lower_80"]) / 2.563).groupby(plan["time"]).mean()
    assert deviations[101] == pytest.approx(np.hypot(0.1, scatter), rel=0.35)
