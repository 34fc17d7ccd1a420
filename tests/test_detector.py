import pickle
from copy import deepcopy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sktime.datasets import load_airline

from skdelta import DiffGPTDetector, DiffGPTForecaster
from tests.helpers import assert_close, noise, panel, tiny, wave


@pytest.fixture(scope="module")
def spiked():
    y = wave(900)
    y[[650, 777]] += [6, -6]
    return y


@pytest.mark.slow
def test_anomaly_scores_find_spikes(spiked):
    model = DiffGPTForecaster(max_steps=60, random_state=0).fit(spiked[:600])
    y = spiked.mask(spiked.index == 700)
    scores = model.anomaly_scores(y)["y"]
    assert list(scores.index[scores.isna()]) == [*range(6), 700]
    assert {650, 777} <= set(scores.nlargest(4).index)
    assert model.anomaly_scores(y[600:650]).notna().all(axis=None)


def test_a_score_is_minus_the_log_of_a_probability():
    model = tiny(DiffGPTForecaster, vocab_size=8, seasonal_framing=False, log_scale=False)
    y = pd.Series(np.tile([0.0, 3, 1, 2], 10))  # bins of 1
    model.set_params(non_negative=False).fit(y, fh=1)
    scores = [
        model.anomaly_scores(pd.Series([2.0 + step], [40])).iloc[0, 0] for step in range(-3, 4)
    ]
    assert np.exp(-np.array(scores)).sum() == pytest.approx(1, abs=1e-5)


@pytest.fixture(scope="module")
def fitted(spiked):
    return DiffGPTDetector(DiffGPTForecaster(max_steps=0), contamination=0.005).fit(spiked[:600])


def quick(**changes):
    return DiffGPTDetector(DiffGPTForecaster(max_steps=0), random_state=0, **changes)


def test_spikes_are_flagged_and_their_echoes_are_not(fitted, spiked):
    flagged = set(fitted.predict(spiked[600:])["ilocs"])
    assert {50, 177} <= flagged
    assert not flagged & {51, 56, 57, 62, 178, 183, 184, 189}
    assert len(flagged) < 8


@pytest.mark.parametrize("size", [7, 12, 1e6])
def test_the_return_after_a_spike_in_a_random_walk_is_not_flagged(size):
    y = pd.Series(noise(420).cumsum())
    y[410] += size
    assert list(quick(contamination=0).fit(y[:400]).predict(y[400:])["ilocs"]) == [10]


def test_scores_rise_with_the_value_however_large(fitted):
    spikes = [pd.Series([10.0 + size], [600]) for size in (2, 4, 10, 100, 1e4, 1e8)]
    for score in (fitted.transform_scores, fitted.forecaster_.anomaly_scores):
        assert (np.diff([np.ravel(score(spike))[0] for spike in spikes]) > 1).all()


def test_a_shift_is_flagged_while_it_lasts(fitted):
    y = wave(700)[600:]
    y.iloc[30:48] += 1.5
    flags = fitted.transform(y).to_numpy()[:, 0]
    assert flags[30:48].mean() > 0.8
    assert flags[49:].mean() < 0.06


@pytest.mark.parametrize("kind", ["trend", "growth", "random walk", "season seen once"])
def test_a_series_that_goes_on_as_it_began_is_seldom_flagged(kind):
    steps, e = np.arange(1100), noise(1100)
    y = {
        "trend": pd.Series(0.02 * steps + e),
        "growth": pd.Series(np.exp(0.002 * steps + 0.2 * np.sin(steps * np.pi / 12) + 0.03 * e)),
        "random walk": pd.Series(e.cumsum()),
        "season seen once": pd.Series(e, pd.date_range("2024", periods=1100, freq="5min")),
    }[kind]
    assert len(quick().fit(y[:450]).predict(y[450:])) < 0.08 * 650


def test_a_surge_outranks_a_lull_of_the_same_factor():
    y = pd.Series(np.exp(0.5 * noise(460)))
    y[[420, 440]] = 1 / 20, 20
    scores = quick().fit(y[:400]).transform_scores(y[400:])
    assert scores.idxmax() == 440
    assert scores[440] > scores[420] + 5


def test_a_high_burst_outranks_a_blip_in_a_quiet_spell():
    y = pd.Series(noise(900) * np.where(np.arange(900) > 600, 1e-3, 1))
    y[[500, 880]] = 12, 1
    assert quick().fit(y[:400]).transform_scores(y[400:]).idxmax() == 500


def test_a_stream_scores_alike_once_its_first_rows_are_forgotten():
    y = pd.Series(noise(4400).cumsum())
    y[4390] += 80
    detector = quick().fit(y[:200])
    at_once = detector.transform_scores(y[200:])[-20:]
    assert_close(detector.update(y[200:4380]).transform_scores(y[4380:]), at_once, 1e-3)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.slow
def test_a_stream_scores_as_it_would_at_once(fitted, spiked, as_array):
    y, detector, scores = spiked[600:665].mask(lambda x: x.index == 640), deepcopy(fitted), []
    for part in (np.s_[:45], *(np.s_[i : i + 1] for i in range(45, 65))):
        rows = y.iloc[part].to_numpy() if as_array else y.iloc[part]
        scores += list(detector.transform_scores(rows))
        detector = pickle.loads(pickle.dumps(detector.update(rows)))
    np.testing.assert_allclose(scores, fitted.transform_scores(y), atol=1e-3)
    assert detector.forecaster_.cutoff[0] == 664


def test_a_forecaster_scores_a_stream_as_it_would_at_once(fitted, spiked):
    model, scores = deepcopy(fitted.forecaster_), []
    for i in range(600, 615):
        scores.append(model.anomaly_scores(spiked[i : i + 1]))
        model.update(spiked[i : i + 1], update_params=False)
    assert_close(pd.concat(scores), fitted.forecaster_.anomaly_scores(spiked[600:615]), 1e-3)


def test_an_array_continues_the_series_unless_it_is_the_fitted_one(spiked):
    y = spiked.to_numpy()
    detector = quick().fit(y[:640])
    assert_close(
        detector.transform_scores(y[:660])[640:], detector.transform_scores(y[640:660]), 1e-3
    )
    assert 10 in detector.update_predict(y[640:660])["ilocs"].to_numpy()
    assert detector.forecaster_.cutoff[0] == 659


@pytest.mark.parametrize("contamination", [0, 0.01, 0.1])
def test_no_more_than_the_contamination_passes(contamination):
    y = load_airline()[:120]
    detector = quick(contamination=contamination).fit(y)
    assert len(detector.predict(y)) <= contamination * detector.transform_scores(y).count()


@pytest.mark.parametrize("stamps", ["repeated", "all twice", "irregular", "irregular later"])
def test_a_log_gets_a_score_for_each_row_in_its_order(stamps):
    seconds, rng = 300 * np.arange(400), np.random.default_rng(0)
    if stamps == "repeated":
        seconds[[50, 350, 351]] = seconds[[49, 349, 349]]
    elif stamps == "all twice":
        seconds = seconds // 600 * 600
    else:
        seconds += rng.integers(280, size=400) * (np.arange(400) >= 300 * ("later" in stamps))
    y = pd.Series(noise(400), pd.Timestamp("2024") + pd.to_timedelta(seconds, "s"))
    y.iloc[350] += 12
    detector, later = quick().fit(y[:300]), y[300:].iloc[np.r_[60:100, :60]]
    scores = detector.transform_scores(later)
    assert scores.index.equals(later.index)
    assert scores.notna().all()
    assert scores.argmax() == 90
    assert len(detector.predict(y[:300])) <= 3


def test_a_panel_s_series_and_columns_are_scored_apart():
    y = panel({key: pd.DataFrame(noise(220, 2, seed=i)) for i, key in enumerate("ab")})
    y.loc[("b", 210), 1] = 15
    is_later = y.index.get_level_values(1) >= 200
    assert quick().fit(y[~is_later]).transform_scores(y[is_later]).idxmax() == ("b", 210)


def test_a_change_after_constant_data_is_flagged():
    detector = quick().fit(pd.Series(np.ones(100)))
    assert list(detector.predict(np.array([1.0, 1, 2, 1]))["ilocs"]) == [2]


STAMPS = pd.date_range("2024-05-06", periods=288 * 9, freq="5min")
PEAK = 40 * np.exp(-(((STAMPS.hour + STAMPS.minute / 60 - 13) / 1.5) ** 2))
LOAD = pd.Series(
    100 + PEAK + 3 * pd.Series(noise(len(STAMPS))).ewm(span=4).mean().to_numpy(), STAMPS
)
FITTED, START, STOP = 288 * 7, 288 * 8 + 132, 288 * 8 + 180  # 11:00 to 15:00 of the last day
INCIDENTS = {
    "shift": lambda y: y + 15,
    "drift": lambda y: y + np.linspace(0, 30, len(y)),
    "noise": lambda y: y + 12 * noise(len(y), seed=1),
    "missing peak": lambda y: y - PEAK[START:STOP],
    "stuck": lambda y: 0 * y + y.iloc[0],
}


def with_incident(kind):
    y = LOAD.copy()
    y.iloc[START:STOP] = INCIDENTS[kind](y.iloc[START:STOP])
    return y[FITTED:]


@pytest.fixture(scope="module")
def load_detector():
    y = LOAD[:FITTED].copy()
    y.iloc[900:960] += 80  # an incident in the fitted rows must not blind it
    return quick().fit(y)


@pytest.mark.parametrize("kind", INCIDENTS)
@pytest.mark.slow
def test_each_kind_of_incident_is_one_alert(load_detector, kind):
    *first, alert = load_detector.alerts(y := with_incident(kind)).itertuples()
    assert len(first) <= (kind == "noise")  # whose first large step comes alone
    assert STAMPS[START] <= [*first, alert][0].start <= alert.peak <= alert.end <= STAMPS[STOP + 6]
    assert alert.end - alert.start > pd.Timedelta("1h")
    assert (alert.value, alert.score) == (y[alert.peak], load_detector.transform_scores(y).max())
    assert alert.expected == pytest.approx(LOAD[alert.peak], abs=6)


def test_clean_rows_give_an_empty_table_of_the_same_columns(load_detector):
    alerts = load_detector.alerts(LOAD[FITTED:])
    assert (list(alerts), len(alerts)) == (
        ["column", "start", "end", "peak", "value", "expected", "score"],
        0,
    )


def test_a_score_does_not_depend_on_later_rows(load_detector):
    y = with_incident("shift")
    assert_close(
        load_detector.transform_scores(y[:430]), load_detector.transform_scores(y)[:430], 1e-3
    )


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ({}, 2),
        ({"direction": "down"}, 1),
        ({"min_duration": "30min"}, 1),
        ({"min_duration": 60}, 0),
    ],
)
@pytest.mark.slow
def test_direction_and_duration_choose_among_episodes(setting, expected):
    y = with_incident("shift")
    y.iloc[50] -= 70
    detector = quick(**setting).fit(LOAD[:FITTED])
    alerts = detector.alerts(y)
    assert len(alerts) == expected
    assert ("direction" not in setting) or alerts["peak"].item() == y.index[50]
    assert detector.transform(y)["labels"][50] == (y.index[50] in list(alerts["peak"]))


def test_watching_one_side_does_not_raise_the_threshold():
    stamps = pd.date_range("2024-03-04", periods=24 * 21, freq="h")
    y = pd.Series(200 + 60 * np.sin(stamps.hour / 24 * 2 * np.pi) + 4 * noise(len(stamps)), stamps)
    assert quick(direction="down").fit(y).threshold_ == quick().fit(y).threshold_


@pytest.mark.parametrize("is_absent", [False, True])
def test_a_missing_stretch_is_an_alert_in_the_series_that_has_it(is_absent):
    y = panel({key: wave(260, STAMPS[:260], seed) for seed, key in enumerate("ab")})
    is_later = y.index.get_level_values(1) >= STAMPS[200]
    detector, lost = quick().fit(y[~is_later]), [("b", x) for x in STAMPS[[205, *range(220, 230)]]]
    later = (
        y[is_later].drop(lost) if is_absent else y[is_later].drop(lost).reindex(y.index[is_later])
    )
    alerts = detector.alerts(later)
    assert alerts[["series", "start", "end"]].to_numpy().tolist() == [["b", *STAMPS[[220, 229]]]]
    assert len(detector.plot(later)) == 2
    plt.close("all")


def test_a_silence_between_two_updates_is_an_alert(load_detector):
    detector = deepcopy(load_detector).update(LOAD[FITTED : FITTED + 5])
    assert detector.alerts(LOAD[FITTED + 20 : FITTED + 21])["start"].tolist() == [
        STAMPS[FITTED + 5]
    ]


@pytest.mark.parametrize("index", [STAMPS[:300], pd.RangeIndex(7, 307)])
@pytest.mark.slow
def test_the_inherited_methods_agree_on_the_rows(index):
    y = wave(300, index)
    y.iloc[[150, 151, 250]] += 20
    detector, flagged = quick(), [150, 151, 250]
    labels = detector.fit_transform(y)["labels"]
    assert labels.index[labels == 1].tolist() == index[flagged].tolist()
    for method in (
        detector.fit_predict,
        detector.predict_points,
        deepcopy(detector).update_predict,
    ):
        assert method(y)["ilocs"].tolist() == flagged
    segments = detector.predict_segments(y)
    assert [(x.left, x.right) for x in segments["ilocs"]] == [(150, 152), (250, 251)]
    assert segments["labels"].tolist() == [1, 1]
    assert_close(detector.predict_scores(y)["scores"], detector.transform_scores(y).iloc[flagged])
