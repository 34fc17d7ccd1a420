"""How detectors of format 3 score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.likelihood import TAIL, value_nll
from skdelta.anomaly.monitor import Reading
from skdelta.engine.context import Context
from skdelta.engine.model import Model
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows
from skdelta.persistence.legacy import residuals
from skdelta.persistence.legacy.residuals import HISTORY, WIDTHS
from skdelta.persistence.legacy.token_scores import scores_alone
from skdelta.preprocessing.step import Places, Step, apply_to_panel, invert

_RARE_SPREAD = 3.25  # under the network's bell, at that quantile
_LEAST_LIMIT = 0.01  # standard deviations
_AVERAGING = np.power(WIDTHS, -0.15)  # how far a limit may fall with its width
_RARE_TO_COMMON = 1.6  # as in a normal law
_HEIGHT_WEIGHT, _MOST_FROM_HEIGHT = 2.0, 3.0
_SOFTENING = 10.0  # nats above the rare, from which a score rises ever more slowly


@dataclass(frozen=True, eq=False)
class MedianMonitor:
    recent: Panel  # scaled
    cleaned: Panel  # in the data's units, with something ordinary in place of each odd value
    odd: float  # negative log-likelihood that marks a value as such
    rare: float  # negative log-likelihood that a residual at its limit counts for
    n_level: int  # steps whose median is the usual level; the usual season reads up to twice that
    centers: ndarray  # (S, D, views) of the residuals
    limits: ndarray  # (S, D, views, WIDTHS); NaN where the fitted rows were too few
    heights: ndarray  # (S, D) limits of ``_heights``

    def score(self, model: Model, context: Context, rows: Rows) -> tuple[Reading, "MedianMonitor"]:
        scores, monitor = self.read(model, context, rows)
        return scores_alone(scores), monitor

    def read(self, model: Model, context: Context, rows: Rows) -> tuple[ndarray, "MedianMonitor"]:
        """Scores (rows, D) of the context's last rows, and the monitor once it has seen them."""
        panel, periods = context.panel, _periods(model)
        tokens = value_nll(model, context, rows)
        recent = _over(self.recent, _scaled(context, panel))
        ratios = self._residuals(recent, rows, periods)
        is_odd = np.where(np.isnan(tokens), ratios > 1, tokens > self.odd)

        # What is odd only because an odd value came before it is not odd without that one.
        cleaned = self._cleaned(context, recent, rows, is_odd, model.layout.sp)
        if (again := is_odd.any(axis=1)).any():
            past, second = cleaned.crop(panel.starts, panel.stops), tokens.copy()
            second[again] = value_nll(model, context, Rows(*(x[again] for x in rows)), past)
            tokens = np.where(is_odd, np.minimum(tokens, second), tokens)

        scores = np.fmax(tokens, (self.rare + _beyond_rare(ratios)).clip(0))
        scores = self._by_height(scores, context, rows)
        recent = recent.tail(residuals.reach(periods))
        return scores, replace(self, recent=recent, cleaned=cleaned.tail(model.layout.n_kept))

    def _by_height(self, scores: ndarray, context: Context, rows: Rows) -> ndarray:
        """Of two rare values, the one that stands out more in a plot matters more.

        Likelihood alone would rank first any blip in a quiet spell, or lull on a log scale.
        """
        series, which = np.unique(rows.series, return_inverse=True)
        limits = np.array([_of(self.heights, i) for i in series])[which]
        heights = _beyond_rare(_heights(context, rows) / limits)
        excess = (scores - self.rare).clip(0)
        gain = np.minimum(_HEIGHT_WEIGHT * heights, _MOST_FROM_HEIGHT * excess).clip(0)
        return scores - excess + _SOFTENING * np.log1p(excess / _SOFTENING) + gain

    def _residuals(self, recent: Panel, rows: Rows, periods: list[int]) -> ndarray:
        """(rows, D): the largest, as a multiple of its limit."""
        ratios = np.full(recent.values.shape, np.nan)
        for series, column, span, values, first in _tracks(recent, rows):
            center, limits = (_of(x, series)[column] for x in (self.centers, self.limits))
            start = max(first - HISTORY - WIDTHS[-1], 0)
            views = residuals.residuals(values, start, periods, self.n_level) - center[:, None]
            sizes = residuals.lasting(views)
            # What the series has since made a habit of is normal too.
            habits = _floored(_RARE_TO_COMMON * residuals.common(sizes))
            sizes /= np.fmax(limits[..., None], habits).clip(_LEAST_LIMIT)
            ratios[span, column][start:] = np.fmax.reduce(sizes, axis=(0, 1))
        return np.where(np.isnan(recent.values), np.nan, ratios)[recent.rows(*rows)[0]]

    def _cleaned(
        self, context: Context, recent: Panel, rows: Rows, is_odd: ndarray, sp: int
    ) -> Panel:
        """An odd value gives way to the usual one, plus the last ordinary residual from that."""
        cleaned = _over(context.panel, self.cleaned, recent)
        places, to_fill = recent.rows(*rows)[0], np.zeros(recent.values.shape, dtype=bool)
        cleaned.values[places], to_fill[places] = context.panel.take(*rows)[0], is_odd
        scaled = _scaled(context, cleaned).values
        for series, column, span, values, first in _tracks(recent, rows):
            start = max(first - 1, 0)
            if (odd := to_fill[span, column][start:]).any():
                expected = np.nan_to_num(residuals.usual(values, start, sp, self.n_level))
                offsets = pd.Series(scaled[span, column][start:] - expected).mask(odd).ffill()
                filled = np.zeros((1, len(odd), scaled.shape[1], 1))
                filled[0, :, column, 0] = expected + offsets
                filled = invert(_units(context), filled, Places(np.array([series])))[
                    0, :, column, 0
                ]
                cleaned.values[span, column][start:][odd] = filled[odd]
        return cleaned


def _units(context: Context) -> list[Step]:
    return [context.preparation.bounds, context.preparation.log, context.preparation.scale]


def _scaled(context: Context, panel: Panel) -> Panel:
    return apply_to_panel(_units(context), panel)


def _floored(limits: ndarray) -> ndarray:
    """(views, WIDTHS, ...), with no width's limit far below that of a single step."""
    return np.fmax(limits, np.einsum("v...,w->vw...", limits[:, 0], _AVERAGING))


def _heights(context: Context, rows: Rows) -> ndarray:
    """(rows, D): distances from the fitted mean with any log undone, in about its deviations."""
    scales, series = context.preparation.scale, rows.series
    is_log = context.preparation.log.is_used
    growth = np.exp(np.where(is_log, scales.center, 0))
    middle, unit = np.where(is_log, growth, scales.center), growth * scales.spread
    return np.abs(context.panel.take(*rows)[0] - middle[series]) / unit[series]


def _beyond_rare(ratios: ndarray) -> ndarray:
    """Nats, for multiples of a limit."""
    return TAIL / 2 * np.log((1 + _RARE_SPREAD * ratios**2) / (1 + _RARE_SPREAD))


def _tracks(panel: Panel, rows: Rows) -> Iterator[tuple[int, int, slice, ndarray, int]]:
    """Each series and column with such rows: its span of the panel, its values, and its first."""
    for series, row in zip(*np.unique(rows.series, return_index=True), strict=True):
        span = np.s_[panel.offsets[series] : panel.offsets[series] + panel.lengths[series]]
        for column, values in enumerate(panel.values[span].T):
            yield series, column, span, values, rows.ticks[row] - panel.starts[series]


def _over(under: Panel, over: Panel, extent: Panel | None = None) -> Panel:
    """One panel laid over another: on the ticks of ``extent``, or of both up to the upper's end."""
    starts, stops = over.starts.copy(), over.stops
    if extent is None:
        starts[: under.n_series] = np.minimum(starts[: under.n_series], under.starts)
    else:
        starts, stops = extent.starts, extent.stops
    both = Panel.blank(starts, stops, over.values.shape[1], 0)
    both.lay(under)
    both.lay(over)
    return both


def _of(by_series: ndarray, series: int) -> ndarray:
    """A series that came after the fit is held to what is usual for the fitted ones."""
    if series < len(by_series):
        return by_series[series]
    return np.ma.median(np.ma.masked_invalid(by_series), axis=0).filled(np.nan)


def _periods(model: Model) -> list[int]:
    return list(dict.fromkeys([model.layout.sp, *model.layout.other_periods]))
