import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.anomaly.helpers import assert_same, by_time, metric, quick, streamed
from tests.helpers import panel

DAYS = pd.date_range("2022-01-03", periods=140, freq="B")
Y = panel({key: metric(DAYS, seed) for seed, key in enumerate("abc")})


def rows(first, stop, y=Y, **ends):
    """Select the rows of these days. Each series named in ``ends`` stops at its given day."""
    keys, days = y.index.get_level_values(0), DAYS.get_indexer(y.index.get_level_values(1))
    return y[(days >= first) & (days < [min(stop, ends.get(key, stop)) for key in keys])]


def spans(alerts):
    return [(x.series, DAYS.get_loc(x.start), DAYS.get_loc(x.end)) for x in alerts.itertuples()]


@pytest.fixture(scope="module")
def detector():
    return quick().fit(rows(0, 120))


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ({"b": 124}, [("b", 124, 129)]),
        ({"b": 120}, [("b", 120, 129)]),
        ({"a": 121, "c": 126}, [("a", 121, 129), ("c", 126, 129)]),
        ({"b": 128}, []),
    ],
)
def test_a_series_that_stops_while_its_panel_goes_on_is_an_alert(detector, ends, expected):
    later = rows(120, 130, **ends)
    alerts = detector.alerts(later)
    assert spans(alerts) == expected
    assert alerts["value"].isna().all()
    assert ((alerts["expected"] - 50).abs() < 2).all()
    assert_same(streamed(detector, by_time(later, 2), reloads=True), alerts)


def test_a_silence_that_began_in_the_fitted_rows_goes_on_but_an_ended_series_is_left_alone():
    detector = quick().fit(rows(0, 120, b=118, c=60))
    assert spans(detector.alerts(rows(120, 122, b=0, c=0))) == [("b", 118, 121)]


def test_the_time_between_the_fit_and_the_first_call_is_no_silence(detector):
    assert spans(detector.alerts(rows(130, 140, c=0))) == [("c", 130, 139)]


def test_a_silence_must_last_the_minimum_duration():
    detector = quick(min_duration=6).fit(rows(0, 120))
    assert spans(detector.alerts(rows(120, 130, a=124, b=125))) == [("a", 124, 129)]


def test_a_series_of_a_log_with_no_calendar_can_fall_silent():
    rng, start, hour = np.random.default_rng(0), pd.Timestamp("2024"), pd.Timedelta("1h")
    logs = {
        key: metric(start + pd.to_timedelta(rng.exponential(60, 500).cumsum(), "s")) for key in "ab"
    }
    y = panel({"a": logs["a"][: start + 7 * hour], "b": logs["b"][: start + 6 * hour]})
    times = y.index.get_level_values(1)
    detector, later = quick().fit(y[times < start + 5 * hour]), y[times >= start + 5 * hour]
    alerts = detector.alerts(later)
    assert alerts[["series", "start", "end"]].to_numpy().tolist() == [
        ["b", y.loc["b"].index[-1], times.max()]
    ]
    assert_same(streamed(detector, by_time(later, 40), reloads=True), alerts)


def test_names_with_dollar_signs_are_drawn_as_text():
    y = Y.rename({"a": "$5_$10 plan", "b": r"$\nosuch$"})
    axes = quick().fit(rows(0, 120, y)).plot(rows(120, 130, y))
    axes[0].figure.canvas.draw()
    assert "$5_$10 plan, y" in [axis.get_title() for axis in axes]
    plt.close("all")
