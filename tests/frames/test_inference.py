"""Draw a calendar, cut off its end, drop a few rows and shuffle: the forecast is of that end."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter

from skdelta import TPALSTMForecaster
from tests.helpers import assert_close, noise, panel, tiny, wave

STARTS = st.dates(pd.Timestamp("1995").date(), pd.Timestamp("2030").date()).map(pd.Timestamp)
SEEDS = st.integers(0, 1000)
WEEKDAYS = st.sets(st.integers(0, 6), min_size=1)
TRADING = pd.date_range("2012", "2022", freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar()))


def naive(**changes):
    return TPALSTMForecaster(max_steps=0, weights=None, calibrate=False, **changes)


def plain(stamps):
    """Drop the ``freq`` of the stamps, since read_csv gives none."""
    return pd.Index(list(stamps))


def assert_goes_on(stamps, seed, horizon=7):
    rng, past = np.random.default_rng(seed), plain(stamps[:-horizon])
    dropped = rng.choice(len(past) - 1, len(past) // 40, replace=False)
    y = wave(len(past), past).drop(past[dropped]).sample(frac=1, random_state=seed)
    assert naive(sp=1).fit(y, fh=horizon).predict().index.tolist() == list(stamps[-horizon:])


def opening(days, *spans, step="30min"):
    slots = [x for span in spans for x in pd.timedelta_range(*span, freq=step)]
    return plain(day + slot for day in days for slot in slots)


@given(STARTS, WEEKDAYS, SEEDS)
def test_any_set_of_weekdays(start, weekdays, seed):
    days = pd.date_range(start, periods=200)
    assert_goes_on(days[days.weekday.isin(weekdays)], seed)


@given(
    STARTS,
    WEEKDAYS,
    st.integers(5, 10),
    st.booleans(),
    st.sampled_from([None, "Europe/Rome"]),
    SEEDS,
)
def test_opening_hours(start, weekdays, first, has_break, zone, seed):
    days = pd.date_range(start, periods=70)
    spans = (f"{first}h", "12h"), ("14h" if has_break else "12.5h", "17h")
    stamps = opening(days[days.weekday.isin(weekdays)], *spans)
    assert_goes_on(stamps.tz_localize(zone), seed, 30)


@given(STARTS, st.sets(st.integers(1, 27), max_size=2), st.integers(28, 31), SEEDS)
def test_any_days_of_the_month(start, days, late, seed):
    months = pd.period_range(start, periods=50, freq="M")
    days = sorted(days or {late})
    assert_goes_on(
        [x.start_time.replace(day=min(d, x.days_in_month)) for x in months for d in days], seed
    )


@given(
    STARTS,
    st.sampled_from(
        [
            "SMS",
            "SME",
            "BME",
            "BMS",
            "BQE",
            "WOM-3FRI",
            pd.offsets.LastWeekOfMonth(weekday=1),
            "2W",
            "bh",
        ]
    ),
    SEEDS,
)
def test_pandas_own_calendars_without_their_freq(start, freq, seed):
    assert_goes_on(pd.date_range(start, periods=100, freq=freq), seed)


@given(STARTS, st.sampled_from(["Europe/Vienna", "America/Denver", "Australia/Sydney"]), SEEDS)
def test_local_midnights_held_in_utc(start, zone, seed):
    days = pd.date_range(start, periods=600, tz=zone).tz_convert("UTC")
    assert_goes_on(days, seed, 200)


@given(
    STARTS,
    st.sampled_from([("D", "%Y%m%d"), ("B", "%Y%m%d"), ("MS", "%Y%m"), ("W", "%G%V")]),
    SEEDS,
)
def test_dates_as_integers(start, kind, seed):
    assert_goes_on(
        pd.date_range(start, periods=130, freq=kind[0]).strftime(kind[1]).astype(int), seed, 60
    )


@pytest.mark.parametrize("first", [0, 1950, 19_990, 200_001, 201_790, 20_180_120])
def test_counters_and_years_stay_as_they_are(first):
    assert_goes_on(np.arange(first, first + 80), 0)


@given(STARTS, st.sampled_from(["2s", "10min", "h", "D"]), st.booleans(), SEEDS)
def test_jitter(start, step, is_late, seed):
    stamps = pd.date_range(start, periods=206, freq=step)
    share = np.random.default_rng(seed).uniform(0 if is_late else -0.04, 0.04, 200)
    y = wave(200, stamps[:200] + ((stamps[1] - stamps[0]) * share).astype("m8[ms]"))
    actual = naive(sp=6, log_scale=False).fit(y, fh=6).predict()
    assert actual.index.equals(stamps[200:])
    assert_close(actual, y[-6:])


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("kind", ["durations", "dates", "centuries"])
def test_any_unit_and_span(kind, unit):
    stamps = {
        "durations": pd.to_timedelta(np.arange(66) * 90, unit="s"),
        "dates": pd.date_range("2020", periods=66, freq="6h"),
        "centuries": pd.date_range("1700", periods=66, freq="8YS"),
    }[kind].as_unit(unit)
    actual = naive(sp=6).fit(wave(60, pd.Index(stamps[:60].to_numpy())), fh=6).predict()
    assert actual.index.equals(stamps[60:])
    assert actual.index.dtype == stamps.dtype


def test_an_outage_is_not_a_closure_and_a_set_freq_is_kept():
    hours = pd.date_range("2022-03-01", periods=24 * 12, freq="h")
    assert naive().fit(wave(len(hours), hours)[hours.weekday < 5][:150], fh=1).calendar_ == "freq h"
    y = wave(len(hours), hours).where(hours.hour > 8)
    assert naive().fit(y, fh=1).calendar_ == "freq h"
    assert naive().fit(y.dropna(), fh=1).calendar_.endswith("Sun, 15 slots from 09:00 to 23:00")


def test_one_odd_saturday_gets_a_warning():
    days = plain(sorted([*pd.bdate_range("2022-01-03", periods=120), pd.Timestamp("2022-03-05")]))
    with pytest.warns(UserWarning, match="Few rows.*2022-03-05.*Drop"):
        naive().fit(wave(121, days), fh=1)


def test_a_short_saturday():
    days = pd.date_range("2022-01-03", periods=63)
    stamps = opening(days[days.weekday < 6], ("9h", "17h"), step="h")
    assert_goes_on(stamps[(stamps.weekday < 5) | (stamps.hour < 13)], 0, 60)


@pytest.mark.parametrize("period", ["W", "M"])
def test_dates_moved_by_holidays_are_forecast_unmoved_unless_fh_names_them(period):
    ends = plain(TRADING.to_series().groupby(TRADING.to_period(period)).max())[:-1]
    nominal = ends + (pd.offsets.Week(0, weekday=4) if period == "W" else pd.offsets.BMonthEnd(0))
    cut = np.flatnonzero(ends != nominal)[-1]
    X = pd.DataFrame({"x": noise(len(ends))}, ends)
    model = naive().fit(wave(cut, ends[:cut]), X, fh=1)
    assert model.predict(X=X).index[0] == nominal[cut]
    actual = model.predict(ForecastingHorizon(ends[cut : cut + 1], is_relative=False), X)
    assert actual.index[0] == ends[cut]
    with pytest.raises(ValueError, match="not on the calendar"):
        model.predict(X=X.set_axis(ends + pd.Timedelta(days=2)))
    assert model.update(wave(1, ends[cut : cut + 1]), X, False).cutoff[0] == ends[cut]


def test_each_series_goes_on_from_its_own_anchor():
    def series(day, length):
        return wave(length, pd.date_range("2021", periods=length, freq=f"W-{day}"))

    y = panel({"a": series("TUE", 50), "b": series("SAT", 47)})
    model = pickle.loads(pickle.dumps(naive().fit(y, fh=1)))
    model.update(panel({"b": series("SAT", 49)[47:], "c": series("THU", 20)}), update_params=False)
    ends = [series(*x).index[-1] for x in (("TUE", 51), ("SAT", 50), ("THU", 21))]
    assert model.predict().index.get_level_values(-1).tolist() == ends
    assert model.cutoff[0] == y.index.get_level_values(-1).max()


CALENDARS = {
    "opening hours": opening(
        pd.bdate_range("2022-03-07", periods=22), ("9h", "10h"), ("14h", "15h")
    ),
    "three weekdays": pd.date_range(
        "2022", periods=132, freq=pd.offsets.CDay(weekmask="Tue Thu Sun")
    ),
    "twice a month": pd.date_range("2011", periods=132, freq="SME"),
    "midnights in UTC": pd.date_range("2022-02", periods=132, tz="America/Chicago").tz_convert(
        "UTC"
    ),
    "months as integers": pd.date_range("2011", periods=132, freq="MS")
    .strftime("%Y%m")
    .astype(int),
    "durations": pd.timedelta_range(0, periods=132, freq="5s"),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_serves_every_method_as_a_plain_range_does(kind):
    def outputs(stamps):
        y, X = wave(132, stamps), pd.DataFrame({"x": noise(132)}, stamps)
        model = tiny(TPALSTMForecaster, sp=6, calendar=False)
        cv = ExpandingWindowSplitter([1, 2], 110, 10)
        scores = evaluate(model, cv, y, X, strategy="no-update_params", error_score="raise")
        model = pickle.loads(pickle.dumps(model.fit(y.iloc[:100], X, fh=3)))
        table = model.update_predict(y, cv, X, update_params=False)
        model.update(y.iloc[100:125], X, update_params=False)
        if isinstance(stamps, pd.TimedeltaIndex):  # sktime takes durations to be relative.
            wanted = ForecastingHorizon(stamps[[126, 131]] - stamps[124])
        else:
            wanted = ForecastingHorizon(stamps[[126, 131]], is_relative=False)
        absolute, relative = model.predict(wanted, X), model.predict([2, 7], X)
        assert absolute.index.tolist() == relative.index.tolist() == stamps[[126, 131]].tolist()
        shops = model.fit(panel([y.iloc[:100], y.iloc[:110]]), fh=1).predict()
        assert shops.index.get_level_values(-1).tolist() == stamps[[100, 110]].tolist()
        parts = scores.iloc[:, 0], table.fillna(0), absolute, relative, shops
        return np.concatenate([np.ravel(part) for part in parts])

    assert_close(outputs(plain(CALENDARS[kind])), outputs(pd.RangeIndex(132)), 1e-4)


@pytest.mark.filterwarnings("ignore:The row .* is dated far from the others")
def test_a_stray_stamp_is_refused():
    stamps = [*pd.date_range("2022", periods=99, freq="s"), pd.Timestamp("2200")]
    with pytest.raises(ValueError, match="gap.*limit"):
        naive().fit(wave(100, plain(stamps)), fh=1)


def test_a_set_of_weekdays_is_described():
    days = pd.date_range("2022", periods=90)
    assert (
        naive().fit(wave(90, days)[days.weekday != 6], fh=1).calendar_ == "Mon Tue Wed Thu Fri Sat"
    )
