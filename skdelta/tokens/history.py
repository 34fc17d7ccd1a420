"""The rows that a tokenizer has seen. Tokens hold no level, so decoding is anchored on these."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.time_index import tidy_index
from skdelta.tokens.codec import Codec

_REMEDY = "For other data, use encode and decode, which carry the start values."


@dataclass(frozen=True, eq=False)
class Placed:
    """A frame's values on a time grid, with NaN in the rows that it skips."""

    schema: Schema | None  # None if the index tells no time: the rows are then steps 0, 1, ...
    where: Rows
    panel: Panel  # of the series that are present
    series: ndarray  # which those are
    rows: ndarray  # the panel's row for each of the frame's

    @classmethod
    def describe(cls, frame: pd.DataFrame, has_index: bool) -> "Placed":
        if has_index:
            try:
                return cls.on(Schema.describe(tidy_index(frame, "X"), None, ()), frame)
            except (TypeError, ValueError):
                if frame.index.nlevels > 1:
                    raise
        return cls.on(None, frame)

    @classmethod
    def on(cls, schema: Schema | None, frame: pd.DataFrame, first_tick: int = 0) -> "Placed":
        where = Rows(np.zeros(len(frame), np.int64), np.arange(first_tick, first_tick + len(frame)))
        if schema is None:
            panel = _as_one_series(frame, first_tick)
            return cls(None, where, panel, where.series[:1], where.ticks - first_tick)
        order = tidy_index(pd.Series(np.arange(len(frame)), frame.index), "X")
        where.series[order], where.ticks[order] = schema.locate(order.index, "X")
        local, series = pd.factorize(where.series, sort=True)
        ticks = pd.Series(where.ticks).groupby(local)
        starts, stops = ticks.min().to_numpy(), ticks.max().to_numpy() + 1
        schema.check_size(stops - starts, len(frame))
        panel = Panel.blank(starts, stops, frame.shape[1], 0)
        rows = panel.rows(local, where.ticks)[0]
        panel.values[rows] = frame.to_numpy()
        return cls(schema, where, panel, series, rows)

    def align(self, other: pd.DataFrame) -> ndarray:
        """Another frame's values in the rows of the panel."""
        placed = Placed.on(self.schema, other)
        rows, inside = self.panel.rows(*placed.where)
        if (~inside & other.notna().any(axis=1).to_numpy()).any() or (placed.series < 0).any():
            raise ValueError("The tokens cannot be anchored: they lack rows of the start values.")
        values = np.full_like(self.panel.values, np.nan)
        values[rows[inside]] = other.to_numpy()[inside]
        return values


@dataclass(frozen=True, eq=False)
class History:
    schema: Schema | None
    panel: Panel

    def encode(self, frame: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        if not has_index:
            return codec.encode(_as_one_series(frame))
        placed = self._place(frame, has_index)
        if placed is None or placed.schema is None:
            placed = Placed.describe(frame, has_index)
            return codec.encode(placed.panel)[placed.rows]
        joined, rows = self._join(placed)
        return codec.encode(joined)[rows]

    def decode(self, tokens: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        if not any(mash.order for mash in codec.mashes):
            return codec.decode(_as_one_series(tokens), np.full(tokens.shape, np.nan))
        placed = self._place(tokens, has_index)
        if placed is None or not self._touches(placed).all():
            raise ValueError(
                "The tokens cannot be anchored: they neither lie in the known rows nor follow "
                f"them without a gap. Forecast every step from 1 on, or call update. {_REMEDY}"
            )
        known, given = self.panel, placed.panel
        firsts, ends = known.starts[placed.series], known.stops[placed.series]
        values = known.select(placed.series).crop(firsts, np.maximum(ends, given.stops))
        series, ticks = values.coordinates()
        rows = values.rows(*given.coordinates())[0][placed.rows]
        is_new, all_tokens = ticks >= ends[series], codec.encode(values, False).astype(float)
        if placed.schema is None and is_new.any():
            raise ValueError(
                f"Tokens with no time index cannot be anchored beyond the known rows. {_REMEDY}"
            )
        if is_new.sum() > is_new[rows].sum() or tokens.isna().any(axis=None):
            raise ValueError(
                "The tokens cannot be anchored: there are gaps in their steps, and each value is "
                "the sum of all steps before it. Forecast every step from 1 on, then select."
            )
        if (all_tokens[rows] != tokens.to_numpy())[~is_new[rows]].any():
            raise ValueError(
                f"The tokens cannot be anchored: they are not those of the known rows. {_REMEDY}"
            )
        all_tokens[rows] = tokens.to_numpy()
        return codec.decode(replace(values, values=all_tokens), codec.starts(values))[rows]

    def including(self, frame: pd.DataFrame, has_index: bool) -> "History":
        """Each series of the frame now ends where it does there. Rows with no time come last."""
        schema = None
        if self.schema is not None and has_index:
            schema = self.schema.including(tidy_index(frame, "X").index)
        elif self.panel.n_series > 1:
            raise ValueError("The fitted data are a panel, so update needs a frame with its index.")
        placed = Placed.on(schema, frame, first_tick=int(self.panel.stops[0]))
        n_new = max(placed.series.max() + 1 - self.panel.n_series, 0)
        starts, stops = (np.pad(x, (0, n_new)) for x in (self.panel.starts, self.panel.stops))
        starts[self.panel.n_series :] = np.iinfo(np.int64).max
        starts[placed.series] = np.minimum(starts[placed.series], placed.panel.starts)
        stops[placed.series] = placed.panel.stops
        if schema is not None:
            schema.check_size(stops - starts, len(frame) + len(self.panel.values))
        panel = Panel.blank(starts, stops, frame.shape[1], 0)
        rows, inside = panel.rows(*self.panel.coordinates())
        panel.values[rows[inside]] = self.panel.values[inside]
        panel.values[panel.rows(*placed.where)[0]] = frame.to_numpy()
        return History(schema or self.schema, panel)

    def _place(self, frame: pd.DataFrame, has_index: bool) -> Placed | None:
        """On the known grid, if the frame fits it."""
        if self.schema is None or not has_index:
            is_lone = self.panel.n_series == 1 and frame.index.nlevels == 1
            return Placed.on(None, frame, int(self.panel.starts[0])) if is_lone else None
        try:
            return Placed.on(self.schema.including(tidy_index(frame, "X").index), frame)
        except (TypeError, ValueError):
            return None

    def _touches(self, placed: Placed) -> ndarray:
        """Whether each series begins among its known rows, or right after them."""
        series, begins = placed.series.clip(max=self.panel.n_series - 1), placed.panel.starts
        is_known = series == placed.series
        return (
            is_known & (self.panel.starts[series] <= begins) & (begins <= self.panel.stops[series])
        )

    def _join(self, placed: Placed) -> tuple[Panel, ndarray]:
        """The placed series after the known rows that lead up to them, and the frame's rows."""
        given, series = placed.panel, placed.series.clip(max=self.panel.n_series - 1)
        starts = np.where(self._touches(placed), self.panel.starts[series], given.starts)
        joined = self.panel.select(series).crop(starts, given.stops)
        joined.values[~joined.repeat(self._touches(placed))] = np.nan
        rows = joined.rows(*given.coordinates())[0][placed.rows]
        joined.values[rows] = given.values[placed.rows]
        return joined, rows


def _as_one_series(frame: pd.DataFrame, first_tick: int = 0) -> Panel:
    values, starts = frame.to_numpy(), np.array([first_tick])
    return Panel(values, values[:, :0], starts, starts + len(values))
