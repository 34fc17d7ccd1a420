"""The same rows give the same alerts, however they arrive."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from skdelta import split_table
from tests.anomaly.helpers import assert_same, by_time, metric, quick, reloaded, streamed
from tests.helpers import panel

N_FITTED, N_ROWS = 200, 260
QUARTERS = pd.date_range("2023-10-27", periods=N_ROWS, freq="15min", tz="Europe/Paris")
RANDOM_TIMES = pd.Timestamp("2024") + pd.to_timedelta(
    np.random.default_rng(0).uniform(5, 200, N_ROWS).cumsum(), "s"
)
INDEXES = {
    "clock change": QUARTERS,
    "months": pd.period_range("2001-01", periods=N_ROWS, freq="M"),
    "integers": pd.RangeIndex(1000, 1000 + 5 * N_ROWS, 5),
    "off their slots": QUARTERS + pd.to_timedelta(np.arange(N_ROWS) // N_FITTED * 7, "s"),
    "no calendar": RANDOM_TIMES,
}


@pytest.mark.parametrize("index", INDEXES)
def test_an_outage_alerts_row_by_row_as_soon_as_it_has_lasted(index):
    y = metric(INDEXES[index])[: N_FITTED + 8]
    y.iloc[N_FITTED + 1 : N_FITTED + 6] = 0
    detector, later = quick(min_duration=4).fit(y.iloc[:N_FITTED]), y.iloc[N_FITTED:]
    at_once = detector.alerts(later)
    assert [*at_once["start"], *at_once["end"]] == [*later.index[[1, 5]]]
    assert_same(streamed(detector, by_time(later), reloads=True), at_once)
    flags = [len(detector.update_predict(row)) for row in by_time(later)]
    assert flags == [0, 0, 0, 0, 1, 1, 0, 0]


def test_an_episode_that_began_in_the_fitted_rows_or_long_ago_keeps_its_start():
    y = metric(pd.RangeIndex(2100))
    y[1998:] += 30
    detector = quick(min_duration=3).fit(y[:2000])
    assert detector.alerts(y[2000:2001])["start"].tolist() == [1998]
    assert detector.update(y[2000:2099]).alerts(y[2099:])["start"].tolist() == [1998]


def test_a_correction_withdraws_an_alert_and_leaves_later_rows_alone():
    y = metric(QUARTERS)
    y.iloc[230:234] = 80
    mistyped = y.copy()
    mistyped.iloc[210] = 5000
    detector = quick(min_duration=1).fit(y[:N_FITTED]).update(mistyped[N_FITTED:233])
    assert detector.alerts(mistyped[210:211])["value"].tolist() == [5000]
    assert detector.alerts(y[210:211]).empty
    assert detector.update(y[210:211]).forecaster_.cutoff[0] == QUARTERS[232]
    assert detector.alerts(y[233:234])["start"].tolist() == [QUARTERS[230]]


def test_nightly_exports_without_their_zeros_give_the_whole_table_s_alerts():
    days, rng = pd.date_range("2023-01-02", periods=160), np.random.default_rng(0)
    rates = {"steady": 90, "broken": 200, "seldom": 0.2}
    table = panel({key: pd.Series(rng.poisson(x, 160), days) for key, x in rates.items()})
    table.loc[("broken", days[153:157]), :] = 0
    table = table[table["y"] > 0].reset_index()

    def split(rows):
        return split_table(rows, time="time", target="y", series="series", absent="zero")[0]

    detector, whole = quick().fit(split(table[table["time"] < days[150]])), split(table)
    alerts = detector.alerts(whole[whole.index.get_level_values(1) >= days[150]])
    assert [*alerts[["series", "start", "end", "value"]].itertuples(index=False)] == [
        ("broken", days[153], days[156], 0)
    ]
    assert_same(streamed(detector, [split(table[table["time"] == x]) for x in days[150:]]), alerts)


@cache
def fitted(index, n_series, min_duration):
    """Return a fitted detector and the clean rows that follow. Series "b" counts rare events."""
    y = metric(INDEXES[index])
    if n_series > 1:
        events = pd.Series(np.random.default_rng(1).poisson(0.1, N_ROWS), y.index, float)
        y = panel({"a": y, "b": events, "new": metric(y.index, 2)[N_FITTED:]})
    is_later = y.index.get_level_values(-1).isin(INDEXES[index][N_FITTED:])
    return quick(min_duration=min_duration).fit(y[~is_later]), y[is_later]


def with_incidents(y, rng):
    y = y.copy()
    for start in rng.integers(len(y), size=3):
        y.iloc[start : start + rng.integers(1, 9)] += 12
    y.iloc[len(y) // 5 : len(y) // 5 + 4] += 12
    start = rng.integers(1, len(y) - 12)
    return y.drop(y.index[start : start + rng.integers(12)])


@settings(max_examples=8, phases=[Phase.generate])
@given(
    index=st.sampled_from(list(INDEXES)),
    n_series=st.sampled_from([1, 3]),
    min_duration=st.sampled_from([1, 3]),
    size=st.integers(7, 30),
    reloads=st.booleans(),
    seed=st.integers(0, 2**16),
)
@pytest.mark.slow
def test_the_same_rows_give_the_same_alerts(index, n_series, min_duration, size, reloads, seed):
    (detector, clean), rng = fitted(index, n_series, min_duration), np.random.default_rng(seed)
    y = with_incidents(clean, rng)
    expected = detector.alerts(y)
    assert len(expected)

    # In order of time, each batch shuffled and with some of its rows twice.
    batches = [
        pd.concat([x, x.iloc[:2]]).sample(frac=1, random_state=rng) for x in by_time(y, size)
    ]
    assert_same(streamed(detector, batches, reloads), expected)

    # In any order, first with wrong values and then corrected, and with a batch sent again.
    *early, last = by_time(y, size)
    wrong = pd.concat(early).sample(4, random_state=rng)
    batches = [early[i] for i in rng.permutation(len(early))]
    in_one_go, detector = reloaded(detector).update(pd.concat(early)), reloaded(detector)
    for batch in [*batches, batches[0], -3 * wrong - 1, wrong]:
        detector = reloaded(detector.update(batch)) if reloads else detector.update(batch)
    # The rows are not given again, so these alerts come from what the detector has kept.
    assert_same(detector.alerts(last), in_one_go.alerts(last))
    np.testing.assert_allclose(*(x.transform_scores(last) for x in (detector, in_one_go)), 1e-3)
    assert_same(detector.alerts(y.sample(frac=1, random_state=rng)), expected)
