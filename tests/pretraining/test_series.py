from dataclasses import replace

import numpy as np
import pytest
import torch

from skdelta.frames.covariates import Covariate
from skdelta.pretraining import batches, families, meters
from skdelta.pretraining.drivers import led_by, with_covariates
from skdelta.pretraining.events import with_events
from skdelta.pretraining.networks import SharedHead
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.seasons import noise_rhythm
from skdelta.pretraining.series import draw_series
from skdelta.pretraining.tasks import EMPHASES, FREQUENCIES, Task
from skdelta.training.plan import BatchSeed


def parts(n_series=200, length=500, seed=0):
    return Parts(np.random.default_rng(seed), n_series, length)


def test_an_ar1_process_has_unit_variance_and_the_given_autocorrelation():
    values = parts().ar1(10.0)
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


HOURLY = Task("hourly", period=24, sp=24, year=8766, history=400, horizon=100)


def test_the_noise_rhythm_repeats_each_week_in_its_share_of_the_series():
    factors = noise_rhythm(parts(), HOURLY, 0.3)
    np.testing.assert_array_equal(factors[:, 168:], factors[:, :-168])
    assert (np.ptp(factors, axis=1) > 0).mean() == pytest.approx(0.3, abs=0.1)


def test_each_metered_family_has_its_typical_shape():
    outputs = meters.saturating(parts(), HOURLY)
    assert outputs.min() == 0
    assert np.median((outputs == 0).mean(axis=1)) > 0.1
    use = meters.pulses(parts(), HOURLY)
    assert (use.mean(axis=1) > np.median(use, axis=1)).mean() > 0.9
    # A stock moves one way in small steps, and the other way in a few large ones.
    rising_share = (np.diff(meters.ramps(parts(), HOURLY)) > 0).mean(axis=1)
    assert np.median(np.abs(rising_share - 0.5)) > 0.15
    loads = meters.load(parts(), HOURLY)
    day_to_day, half_day = (np.abs(loads[:, n:] - loads[:, :-n]).mean(axis=1) for n in (24, 12))
    assert (day_to_day < half_day).mean() > 0.7


def test_tasks_cover_every_frequency_and_a_wide_range_of_lengths():
    rng = np.random.default_rng(0)
    tasks = [Task.draw(rng) for _ in range(5000)]
    horizons, histories = np.array([(x.horizon, x.history) for x in tasks]).T
    assert {x.frequency for x in tasks} == set(FREQUENCIES)
    assert (horizons.min(), histories.min()) == (1, 3)
    assert 850 < horizons.max() <= 900 < 5000 < histories.max()


def test_a_flag_moves_most_series():
    task, correlations = replace(Task.draw(np.random.default_rng(0), "monthly"), sp=1), []
    for draw in (parts(10, seed=seed) for seed in range(30)):
        flag = Covariate("offer", "future", None, off=0.0)
        driven, flags = with_covariates(draw, task, draw.white_noise().astype(float), [flag])
        pairs = zip(driven, flags[..., 0], strict=True)
        correlations += [np.corrcoef(y, x)[0, 1] for y, x in pairs if x.std()]
    assert 0.3 < (np.abs(correlations) > 0.3).mean() < 0.8  # some are meant to be irrelevant


def test_another_column_leads_most_series_but_not_all():
    draw, task = parts(), Task("daily", period=7, sp=1, year=365.25, history=490, horizon=10)
    others = draw.white_noise().astype(float)
    values = led_by(draw, task, draw.white_noise().astype(float), others)
    by_lag = [(values[:, lag:] * others[:, :-lag]).mean(axis=1) for lag in range(1, 22)]
    assert 0.5 < (np.abs(by_lag).max(axis=0) > 0.25 * values.std(axis=1)).mean() < 0.85


def test_what_happened_a_year_ago_returns_about_as_often_as_not():
    task = Task("weekly", period=52, sp=1, year=52, history=160, horizon=20, emphasis="episodes")
    returned = []
    for draw in (parts(10, 180, seed) for seed in range(60)):
        plain = draw.white_noise().astype(float)
        is_moved = np.abs(with_events(draw, task, plain.copy()) - plain) > 1
        was_moved = is_moved[:, 108:128] & ~is_moved[:, 140:160].all(axis=1, keepdims=True)
        returned += list((is_moved[:, 160:] & was_moved).any(axis=1)[was_moved.any(axis=1)])
    assert 0.3 < np.mean(returned) < 0.8


@pytest.mark.parametrize("emphasis", [None, *EMPHASES])
@pytest.mark.slow
def test_batches_are_finite(emphasis):
    source = replace(SharedHead().batches(8), emphasis=emphasis)
    for seed in range(8 if emphasis else 30):
        batch = source.training(np.random.default_rng(seed)).batch
        assert all(x.isfinite().all() for x in vars(batch).values() if x is not None)


def test_each_step_draws_new_series_and_all_workers_fit_effects_at_the_same_ones(monkeypatch):
    monkeypatch.setattr(Task, "draw", lambda *_: Task("monthly", 12, 12, 12, 60, 12))
    source = replace(SharedHead().batches(4), covariate_share=1)
    seeds = [BatchSeed(3, step, worker) for step in range(4) for worker in range(2)]
    drawn = [
        source.training(np.random.default_rng(batch_seed), False, batch_seed)
        for batch_seed in seeds
    ]
    steps = [
        batch_seed.step for batch_seed, x in zip(seeds, drawn, strict=True) if x.layout.n_covariates
    ]
    assert steps == [0, 0, 3, 3]
    assert len({x.batch.mean.sum().item() for x in drawn}) == len(seeds)


def test_no_input_of_a_batch_has_seen_its_future(monkeypatch):
    task = Task("monthly", period=12, sp=12, year=12, history=60, horizon=12)
    monkeypatch.setattr(Task, "draw", lambda *_: task)
    source, batches_by_factor = replace(SharedHead().batches(16), emphasis="columns"), []
    for factor in (1, 50):
        later = np.where(np.arange(72) < 60, 1, factor)
        monkeypatch.setattr(batches, "with_flaws", lambda draw, task, values, x=later: values * x)
        batches_by_factor.append(
            vars(source.training(np.random.default_rng(0), False, BatchSeed(0, 1, 0)).batch)
        )
    first, second = batches_by_factor
    assert [k for k, x in first.items() if x is not None and not torch.equal(x, second[k])] == [
        "target"
    ]
