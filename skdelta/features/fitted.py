"""Forecasts that are fitted to each series' own history, each with its record there.

Rows are in the window's units, and baselines are offsets from seasonal naive, as elsewhere.
"""

import numpy as np
from numpy import ndarray
from scipy import fft

from skdelta.features.named import Described, each
from skdelta.features.noise import noise_ahead
from skdelta.features.statistics import log_size
from skdelta.networks.base import Layout
from skdelta.networks.inputs import EFFECTS
from skdelta.preprocessing.effects.step import EffectsAhead
from skdelta.preprocessing.innovations import Filtered, convolved, filtered
from skdelta.preprocessing.leaders import N_READ, longest_lead, standardised
from skdelta.preprocessing.rows import by_row, row_mean, zeroed

_N_ANALOGUES = 8  # stretches that are averaged; more would be unlike the present one
_MOST_SEARCHED = 3000  # steps; older ones cost time, and the series has changed since
_SHORTEST_MATCH = 8  # steps
_AGEING = 0.3  # share by which the oldest stretch counts as further off
_LAG_EVIDENCE = 9.0  # squared z-score at which a leader's lag is kept at half


def to_history(
    history: ndarray, leader: ndarray | None, naive: ndarray, layout: Layout, steps: ndarray
) -> Described:
    """For the wanted ``steps`` (W,). ``leader`` holds the column that leads each, or NaN."""
    recent = recent_steps(history, layout)
    own = filtered(recent, layout.sp, layout.prediction_length)
    error = np.sqrt(row_mean(np.where(np.isnan(recent), np.nan, own.innovations**2)))
    spread = np.sqrt(np.square(own.response).cumsum(axis=1))
    led, known = _led(own, recent, leader, layout.sp)
    level, shifted, distance, scatter = _analogues(history[:, -_MOST_SEARCHED:], layout, steps)
    return Described(
        baselines={
            "autoregression": own.forecast[:, steps] - naive,
            "analogues": zeroed(level - naive),
            "analogues_shifted": zeroed(shifted - naive),
            "leader": (error * led)[:, steps],
        },
        statistics={"innovation_size": log_size(error), "analogue_distance": log_size(distance)},
        horizon={
            "autoregression_error": log_size((error * spread)[:, steps]),
            "analogue_scatter": log_size(scatter),
            **{name: x[:, steps] for name, x in noise_ahead(own, recent, layout).items()},
            "left_by_leader": 0.5 * np.log((1 - known / spread**2).clip(0.01, 1))[:, steps],
        },
    )


def recent_steps(history: ndarray, layout: Layout) -> ndarray:
    """Give the part of the history (R, T) that the autoregression is fitted to."""
    return history[:, -max(N_READ, 3 * layout.sp) :]


def effects(ahead: EffectsAhead | None, per_unit: ndarray, steps: ndarray) -> Described:
    """They are put back after the network has spoken, so with these it revises what is unsure."""
    changes = weights = np.zeros((len(EFFECTS), len(per_unit), 1))
    doubt = changes[0]
    if ahead is not None:
        changes = [by_row(x[:, steps]) * per_unit for x in np.moveaxis(ahead.changes, -1, 0)]  # type: ignore[assignment]
        weights = ahead.weights.reshape(len(per_unit), -1).T[..., None]
        doubt = by_row(ahead.doubt[:, steps]) * per_unit
    return Described(
        baselines=each("effect_of_{}", EFFECTS, changes),
        statistics=each("weight_of_{}", EFFECTS, weights),
        horizon={"effect_doubt": np.log1p(2 * doubt).clip(max=5)},
    )


def _led(own: Filtered, rows: ndarray, leader: ndarray | None, sp: int) -> tuple[ndarray, ndarray]:
    """(R, H): what a leader's latest innovations will add, and the variance that they settle."""
    length = 0 if leader is None else min(rows.shape[1], leader.shape[1])
    if leader is None or not (n_lags := longest_lead(length)):
        return 0 * own.response, 0 * own.response
    leader, is_seen = leader[:, -length:], ~np.isnan(rows[:, -length:])
    theirs = standardised(filtered(leader, sp, 1).innovations, ~np.isnan(leader))
    ours = standardised(own.innovations[:, -length:], is_seen)
    count = (is_seen & ~np.isnan(leader)).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    slopes = _correlated(ours, theirs, n_lags + 1)[:, 1:] / count
    slopes *= 1 / (1 + np.square(_LAG_EVIDENCE / (count * slopes**2 + 1e-6)))
    coming = _correlated(slopes, theirs[:, : -n_lags - 1 : -1], n_lags)
    settled = np.square(slopes)[:, ::-1].cumsum(axis=1)[:, ::-1]
    return convolved(coming, own.response), convolved(settled, own.response**2)


def _analogues(history: ndarray, layout: Layout, steps: ndarray) -> tuple[ndarray, ...]:
    """What followed the past stretches that are most like the latest one, at its phase.

    Gives that as it was, and moved to the present level; how alike they were; and their scatter.
    """
    (n_rows, length), horizon, sp = history.shape, layout.prediction_length, layout.sp
    width = min(max(horizon, min(sp, 48), _SHORTEST_MATCH), length // 4)
    ends = np.arange(length - horizon, width - 1, -1)
    if len(ends) > 3 * sp:
        ends = ends[(length - ends) % sp == 0]
    if width < 2 or len(ends) < 2:
        nothing = np.full((n_rows, 1), np.nan, np.float32)
        return nothing, nothing, zeroed(nothing), zeroed(nothing)
    middle = row_mean(history)
    values, weights = zeroed(history - middle), np.exp(np.linspace(-2, 0, width, dtype="f4"))[None]
    weights /= weights.sum()
    now = values[:, -width:]

    def by_stretch(rows: ndarray, kernel: ndarray) -> ndarray:
        return _correlated(rows, kernel, length)[:, ends - width]

    gaps = now @ weights.T - by_stretch(values, weights)
    squares = by_stretch(values**2, weights) - 2 * by_stretch(values, now * weights)
    distances = (squares + now**2 @ weights.T - 0.5 * gaps**2).clip(1e-3)
    distances *= (1 + _AGEING * (length - ends) / length).astype(np.float32)
    distances[np.isnan(history[:, ends - 1])] = 1e12
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : _N_ANALOGUES + 1]
    distances, gaps = (np.take_along_axis(x, nearest, axis=1) for x in (distances, gaps))
    # The last one counts for nothing, so a tie at the edge cannot make the forecast jump.
    shares = np.square(distances[:, :1] / distances)
    shares = shares - shares[:, -1:] * (len(ends) > _N_ANALOGUES) + 1e-6
    shares = (shares / shares.sum(axis=1, keepdims=True))[:, None]
    followed = values[np.arange(n_rows)[:, None, None], ends[nearest][..., None] + steps]
    mean = (shares @ followed)[:, 0]
    scatter = (shares @ np.abs(followed - mean[:, None]))[:, 0]
    shift = (shares @ gaps[..., None])[:, 0]
    return middle + mean, middle + mean + shift, np.sqrt(distances[:, :1]), scatter


def _correlated(later: ndarray, earlier: ndarray, n_lags: int) -> ndarray:
    """(R, n_lags): the sum over t of ``later[t + lag] * earlier[t]``."""
    size = fft.next_fast_len(later.shape[1] + earlier.shape[1], real=True)
    return fft.irfft(fft.rfft(later, size) * fft.rfft(earlier, size).conj(), size)[:, :n_lags]
