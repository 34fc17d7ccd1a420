from dataclasses import replace

import numpy as np
import pytest
import torch

from skdelta.pretraining import batches, families
from skdelta.pretraining.networks import SharedHead
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.series import draw_series, with_covariates
from skdelta.pretraining.tasks import FREQUENCIES, Task


def parts(n_series=200, length=500, seed=0):
    return Parts(np.random.default_rng(seed), n_series, length)


def test_a_reverting_process_has_unit_size_and_its_memory():
    values = parts().reverting(10.0)
    assert values[:, [0, -1]].std(axis=0) == pytest.approx(1, abs=0.15)
    assert (values[:, 10:] * values[:, :-10]).mean() == pytest.approx(np.exp(-1), abs=0.04)


@pytest.mark.parametrize("period", [2, 7, 24, 288])
def test_a_pattern_repeats_exactly(period):
    values = parts(20, 3 * period).pattern(period)
    np.testing.assert_array_equal(values[:, period:], values[:, :-period])
    np.testing.assert_allclose(values.std(axis=1), 1, atol=1e-3)


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_series_are_finite_and_follow_the_seed(frequency):
    task = Task.draw(np.random.default_rng(0), frequency)
    first, again, other = (draw_series(parts(16, 300, seed), task) for seed in (1, 1, 2))
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_market_s_last_move_does_not_tell_its_next():
    task = Task("daily", period=7, sp=1, year=365.25, history=400, horizon=100)

    def persistence(family):
        moves = np.sign(np.diff(family(parts(), task)[:, ::20]))
        return (moves[:, 1:] * moves[:, :-1]).mean()

    assert abs(persistence(families.market)) < 0.05
    assert persistence(families.machine) < -0.1


def test_scenes_span_what_users_bring():
    rng = np.random.default_rng(0)
    tasks = [Task.draw(rng) for _ in range(5000)]
    horizons, histories = np.array([(x.horizon, x.history) for x in tasks]).T
    assert {x.frequency for x in tasks} == set(FREQUENCIES)
    assert (horizons.min(), histories.min()) == (1, 3)
    assert 850 < horizons.max() <= 900 < 5000 < histories.max()


def test_a_flag_moves_the_series():
    p, task = parts(), replace(Task.draw(np.random.default_rng(0), "monthly"), sp=1)
    driven, flags = with_covariates(p, task, p.white().astype(float), np.array([True]))
    likeness = [
        np.corrcoef(y, x)[0, 1] for y, x in zip(driven, flags[..., 0], strict=True) if x.std()
    ]
    assert 0.3 < (np.abs(likeness) > 0.3).mean() < 0.8  # some are meant to be irrelevant


def test_batches_are_finite():
    source = replace(SharedHead().batches(8), covariate_share=0.3)
    for seed in range(60):
        batch = source.training(np.random.default_rng(seed)).batch
        assert all(x.isfinite().all() for x in vars(batch).values() if x is not None)


def test_no_input_of_a_batch_has_seen_its_future(monkeypatch):
    task = Task("monthly", period=12, sp=12, year=12, history=60, horizon=12)
    monkeypatch.setattr(Task, "draw", lambda _: task)
    source, found = replace(SharedHead().batches(16), covariate_share=0), []
    for factor in (1, 50):
        later = np.where(np.arange(72) < 60, 1, factor)
        monkeypatch.setattr(batches, "with_flaws", lambda p, task, values, x=later: values * x)
        found.append(vars(source.training(np.random.default_rng(0)).batch))
    first, second = found
    assert [k for k, x in first.items() if x is not None and not torch.equal(x, second[k])] == [
        "target"
    ]
