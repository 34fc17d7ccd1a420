import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import SlidingWindowSplitter

from skdelta import DiffTokenizer
from tests.helpers import assert_close, noise, panel, wave
from tests.helpers.mash_cascade import cascade

SEEDS = st.integers(0, 10_000)
DAYS = pd.date_range("2021-01-01", periods=100)


def walk(length, seed=0, n_columns=1):
    return noise(length, n_columns, seed=seed).cumsum(axis=0)


def error_in_bins(tokenizer, X):
    return (
        np.abs(tokenizer.inverse_transform(tokenizer.fit_transform(X)) - X) / tokenizer.bin_width_
    )


@given(SEEDS, st.integers(0, 6), st.integers(1, 7), st.integers(1, 200), st.floats(0, 0.5))
def test_the_round_trip_is_within_half_a_bin(seed, order, lag, length, missing):
    X = 1e3 + walk(length, seed, 2)
    X[np.random.default_rng(seed).random(X.shape) < missing] = np.nan
    tokenizer = DiffTokenizer(order=[order, 1], lag=lag)
    error, tokens = error_in_bins(tokenizer, X), tokenizer.transform(X)
    assert np.array_equal(np.isnan(error), np.isnan(X))
    assert np.array_equal(tokens == 0, np.isnan(X))
    assert np.nan_to_num(error).max() <= 0.5 + 1e-6
    assert 0 <= tokens.min() <= tokens.max() < 256


@pytest.mark.parametrize("order", range(7))
def test_a_million_points_do_not_drift(order):
    assert error_in_bins(DiffTokenizer(order=order), walk(10**6)).max() <= 0.5 + 1e-6


@given(SEEDS, st.integers(1, 6))
def test_tokens_equal_an_exact_cascade(seed, order):
    X = walk(80, seed)
    X[:order] = 0  # start values on the lattice
    tokenizer = DiffTokenizer(order=order).fit(X)
    exact = np.array([Fraction(x) / Fraction(tokenizer.bin_width_[0]) for x in X[:, 0]])
    expected = [0] * order + cascade(np.diff(exact, order), order).tolist()
    assert (tokenizer.transform(X)[:, 0] - 128).tolist() == expected


def test_worked_bins():
    X = np.array([[0, 0, 0], [1, 1, 1], [5, 5, 5], [4, 4, 4]])
    tokenizer = DiffTokenizer(vocab_size=16, order=[0, 1, 2]).fit(X)
    assert_close(tokenizer.domain_, [5, 4, 5], 0)
    assert_close(tokenizer.bin_width_, [10 / 14, 8 / 14, 10 / 10], 1e-15)


@given(SEEDS)
def test_doubling_the_vocabulary_halves_the_error_and_adds_a_bit(seed):
    X, errors, entropies = walk(20_000, seed), [], []
    for tokenizer in (DiffTokenizer(128), DiffTokenizer(256)):
        errors.append(error_in_bins(tokenizer, X).max() * tokenizer.bin_width_[0])
        entropies.append(entropy(np.bincount(tokenizer.transform(X)[:, 0])))
    assert errors[1] / errors[0] == pytest.approx(0.5, abs=0.01)
    assert entropies[1] - entropies[0] == pytest.approx(np.log(2), abs=0.02)


@given(SEEDS, st.integers(3, 5))
def test_a_small_vocabulary_falls_back_to_the_first_order_carry(seed, order):
    X, tokenizer = walk(40, seed), DiffTokenizer(vocab_size=8, order=order)
    with pytest.warns(UserWarning, match="bound is lost"):
        tokens = tokenizer.fit_transform(X)
    steps = np.diff(X[:, 0], order) / tokenizer.bin_width_
    assert (tokens[order:, 0] - 4).tolist() == cascade(steps, 1).tolist()
    error = np.diff(tokenizer.inverse_transform(tokens) - X, order - 1, axis=0)
    assert np.abs(error).max() <= 0.5001 * tokenizer.bin_width_


@given(SEEDS, st.integers(1, 6), st.sampled_from([1, 3]), st.booleans())
def test_saturated_tokens_catch_up(seed, order, lag, is_lasting):
    X = walk(4000, seed)
    tokenizer = DiffTokenizer(order=order, lag=lag).fit(X)
    X[100 : None if is_lasting else 101] += 8 * tokenizer.domain_
    with pytest.warns(UserWarning, match="saturate"):
        tokens, starts = tokenizer.encode(X)
    assert 1 <= tokens.min() <= tokens.max() <= 255
    error = np.abs(tokenizer.decode(tokens, starts) - X) / tokenizer.bin_width_
    assert error[100] > 1
    assert max(error[:100].max(), error[-100:].max()) <= 0.5001


def test_a_constant_column_is_exact():
    X, tokenizer = np.full((9, 2), [0.0, 7.3]), DiffTokenizer()
    assert (tokenizer.fit_transform(X) == 128).all()
    assert error_in_bins(tokenizer, X).max() == 0


def test_series_of_a_panel_are_separate():
    X = panel({"a": wave(30, DAYS[:30]), "b": 1e4 + wave(20, DAYS[5:25])}).sample(
        frac=1, random_state=0
    )
    tokenizer = DiffTokenizer()
    tokens = tokenizer.fit_transform(X)
    assert tokens.index.equals(X.index)
    assert tokens["y"].dtype == np.int64
    assert tokens.loc[("b", DAYS[5]), "y"] == 128
    assert tokenizer.domain_ < 5
    assert error_in_bins(tokenizer, X).max(axis=None) <= 0.5001
    assert_close(tokenizer.decode(*tokenizer.encode(X - 77)), X - 77, tokenizer.bin_width_[0])


@pytest.mark.parametrize("order", [0, 1, 2])
def test_tokens_that_continue_the_data_are_anchored_also_after_update(order):
    y = wave(100, DAYS).clip(7.2, 12.8)
    tokenizer = DiffTokenizer(order=order, lag=2).fit(y[:70])
    for start in (70, 85):
        tokens = tokenizer.transform(y[start:])
        assert_close(
            tokenizer.inverse_transform(tokens), y[start:], 0.5001 * tokenizer.bin_width_[0]
        )
        tokenizer = pickle.loads(
            pickle.dumps(tokenizer.update(y[start : 85 + start // 85], update_params=False))
        )
    tokens = tokenizer.transform(y[20:50])
    assert_close(tokenizer.inverse_transform(tokens), y[20:50], 0.5001 * tokenizer.bin_width_[0])


def test_tokens_that_cannot_be_anchored_are_refused():
    y = wave(100, DAYS)
    tokenizer = DiffTokenizer().fit(y[:70])
    future = pd.Series(130.0, DAYS[70:])
    other = tokenizer.transform(wave(30, DAYS[:30], seed=1) / 2)
    cases = future[1:], future.iloc[[0, 1, 4]], future.mask(future.index == DAYS[72]), other
    for tokens in (*cases, other.to_frame().to_numpy(), future.reset_index(drop=True)):
        with pytest.raises(ValueError, match="cannot be anchored"):
            tokenizer.inverse_transform(tokens)
    tokens, starts = tokenizer.encode(y[:70])
    with pytest.raises(ValueError, match="cannot be anchored"):
        tokenizer.decode(tokens[5:], starts)


def test_in_an_sktime_pipeline():
    y = pd.Series(3.0 * np.arange(100), DAYS)
    pipeline = (DiffTokenizer() * NaiveForecaster()).fit(y[:60])
    assert_close(pipeline.predict([1, 2, 3]), y[60:63])
    assert_close(pipeline.update(y[60:80], update_params=False).predict([1, 2, 3]), y[80:83])
    with pytest.raises(ValueError, match="cannot be anchored"):
        pipeline.predict([2, 5])


@pytest.mark.filterwarnings("ignore:.*saturate")
def test_in_an_sklearn_pipeline():
    X = pd.DataFrame(walk(400, n_columns=2), columns=["a", "b"])
    pipeline = make_pipeline(DiffTokenizer(), LinearRegression()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"difftokenizer__order": [0, 1, 2]}, cv=TimeSeriesSplit(3))
    search.fit(X, X["a"].diff().fillna(0))
    assert search.best_params_ == {"difftokenizer__order": 1}
    assert search.best_score_ > 0.95
    assert list(search.best_estimator_[:-1].get_feature_names_out()) == ["a", "b"]
    tokens = DiffTokenizer().set_output(transform="pandas").fit_transform(X.to_numpy())
    assert list(tokens.columns) == ["x0", "x1"]


@pytest.mark.parametrize("bad", [{"vocab_size": 7}, {"order": -1}, {"order": [1, 1]}, {"lag": 0}])
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        DiffTokenizer(**bad).fit(walk(10))


def test_in_a_column_transformer_with_frames_out():
    X = pd.DataFrame(walk(100, n_columns=3), DAYS, ["a", "b", "c"])
    steps = [("first", DiffTokenizer(), ["a"]), ("second", DiffTokenizer(), ["b"])]
    columns = ColumnTransformer(steps, remainder="passthrough").set_output(transform="pandas")
    tokens = columns.fit_transform(X)
    assert list(tokens) == ["first__a", "second__b", "remainder__c"]
    assert tokens["second__b"].equals(DiffTokenizer().fit_transform(X["b"]))


SPELLINGS = {
    "dates": lambda X: pd.DataFrame(X, DAYS[: len(X)]),
    "positions": pd.DataFrame,
    "array": np.asarray,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("order", "lag"), [(1, 1), (2, 3)])
def test_rows_that_arrive_one_at_a_time_get_the_tokens_of_a_batch(spelling, order, lag):
    X = SPELLINGS[spelling](walk(70, seed=3, n_columns=2))
    tokenizer = DiffTokenizer(order=order, lag=lag).fit(X[:60])
    expected = np.asarray(tokenizer.encode(X)[0])
    assert np.array_equal(tokenizer.transform(X[60:]), expected[60:])
    with pytest.raises(ValueError, match=r"update\(rows\) and then transform"):
        tokenizer.transform(X[61:62])
    for i in range(60, 70):
        tokens = tokenizer.update(X[i : i + 1]).transform(X[i : i + 1])
        assert np.array_equal(tokens, expected[i : i + 1])
        error = np.abs(tokenizer.inverse_transform(tokens) - X[i : i + 1]) / tokenizer.bin_width_
        assert np.max(np.asarray(error)) <= 0.5001


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("order", "lag"), [(1, 1), (2, 3)])
def test_chunks_that_go_to_update_first_get_the_tokens_of_a_batch(spelling, order, lag):
    X = SPELLINGS[spelling](walk(70, seed=3, n_columns=2))
    tokenizer = DiffTokenizer(order=order, lag=lag).fit(X[:60])
    expected = np.asarray(tokenizer.transform(X[60:]))
    chunks = X[60:63], X[63:65], X[65:]
    tokens = [tokenizer.update(chunk).transform(chunk) for chunk in chunks]
    assert np.array_equal(np.vstack(tokens), expected)


def test_two_arrays_may_each_continue_the_known_rows():
    """Two scenarios make the same calls as two chunks, so ``transform`` must not join them."""
    history = np.array([[10.0], [13.0], [12.0]])
    tokenizer = DiffTokenizer(vocab_size=8).fit(history)  # The bins have a width of 1.
    for scenario, expected in ([13.0, 14.0], [5, 5]), ([14.0, 15.0], [6, 5]):
        assert tokenizer.transform(np.array(scenario)[:, None]).ravel().tolist() == expected


def test_rows_that_do_not_follow_on_never_start_anew_in_silence():
    X = pd.DataFrame(walk(100))
    tokenizer = DiffTokenizer().fit(X[:50])
    for rows in (X[53:56], X[50:51].reset_index(drop=True)):
        with pytest.raises(ValueError, match="update"):
            tokenizer.transform(rows)
    with pytest.warns(UserWarning, match="up to 49"):
        tokenizer.transform(X[53:])
    shops = panel({"a": wave(30, DAYS[:30])})
    with pytest.raises(ValueError, match="update"):
        DiffTokenizer().fit(shops).transform(panel({"b": wave(1, DAYS[30:31])}))


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("rows", [np.s_[70:], np.s_[:70], np.s_[:90], np.s_[20:45]])
@pytest.mark.parametrize("scales_first", [True, False])
def test_an_sklearn_pipeline_is_inverted(spelling, rows, scales_first):
    values = 50 + walk(100, seed=5, n_columns=2)
    values[:5] -= 6  # the largest change is among the fitted rows, so that none saturates
    values[73, 0] = np.nan
    X, tokenizer = SPELLINGS[spelling](values), DiffTokenizer()
    steps = [StandardScaler(), tokenizer] if scales_first else [tokenizer, StandardScaler()]
    pipeline = make_pipeline(*steps).fit(X[:70])
    restored = np.asarray(pipeline.inverse_transform(pipeline.transform(X[rows])))
    assert np.array_equal(np.isnan(restored), np.isnan(values[rows]))
    half_bins = np.abs(np.diff(values[:70], axis=0)).max(axis=0) / 254
    assert np.nanmax(np.abs(restored - values[rows]) / half_bins) <= 1.001


def test_steady_growth_is_continued_and_a_far_array_is_a_separate_series():
    X = 3.0 * np.arange(100)[:, None]
    tokenizer = DiffTokenizer().fit(X[:60])
    assert_close(tokenizer.inverse_transform(tokenizer.transform(X[60:])), X[60:])
    far = tokenizer.transform(X[:30] + 1e4)
    assert np.array_equal(far, tokenizer.encode(X[:30] + 1e4)[0])
    with pytest.raises(ValueError, match="cannot be anchored"):
        tokenizer.inverse_transform(tokenizer.transform(1e4 - X[:30]))


def test_a_correction_replaces_its_row_and_no_other():
    X = panel({"a": wave(100, DAYS), "b": wave(100, DAYS, seed=1)})
    is_past, row = X.index.get_level_values(-1) < DAYS[80], [("a", DAYS[30])]
    tokenizer = DiffTokenizer().fit(X[is_past])
    X.loc[row] += 0.3
    tokenizer.update(X.loc[row])
    expected = tokenizer.encode(X)[0]
    assert tokenizer.transform(X[~is_past]).equals(expected[~is_past])
    assert_close(tokenizer.inverse_transform(expected), X, 0.5001 * tokenizer.bin_width_[0])


def test_a_backtest_may_go_back_to_earlier_rows():
    y = pd.Series(np.arange(40.0) ** 2, DAYS[:40])
    pipeline = (DiffTokenizer() * NaiveForecaster()).fit(y)
    splitter = SlidingWindowSplitter(fh=1, window_length=10, step_length=5)
    forecasts = pipeline.update_predict(y[10:], splitter, update_params=False)
    assert_close(forecasts, (2 * y.shift(1) - y.shift(2))[forecasts.index], 1.0)
