"""The rows that a tokenizer has seen. Tokens hold no level, so decoding is anchored on these."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.features.tokens.codec import Codec
from skdelta.features.tokens.undated import find_known_rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.time_index import tidy_index

_SHORT_BATCH = 10  # times the rows that start a series; a shorter batch is part of a stream
_TOKEN_ROUNDING = 1e-3  # that a later step of a pipeline may leave in tokens, once it is inverted
_HOW_TO_CONTINUE = (
    "To continue the series, call update(rows) and then transform(rows) for each delivery, in "
    "order. A time index must go on from the known one. For a separate series, use encode."
)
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
    n_updated: int = 0  # how many of the last rows came with the latest update

    def encode(self, frame: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        """Give the tokens that the frame's rows have when the known rows come before them."""
        if not codec.n_start_rows:
            return codec.encode(_as_one_series(frame))
        if self._goes_by_contents(frame, has_index):
            placed = self._place_undated_values(frame, codec)
        else:
            placed = self._place(frame, has_index)
        if placed is None:
            placed = Placed.describe(frame, has_index)
            _check_not_lone(placed.panel)
            return codec.encode(placed.panel)[placed.rows]
        self._check_no_gap(placed, codec)
        joined, rows = self._join(placed)
        if joined.lengths.max() == 1 and not self._holds(placed):
            _check_not_lone(joined)
        return codec.encode(joined)[rows]

    def decode(self, tokens: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        """Give the values of tokens that are those of known rows, or that follow them."""
        tokens = tokens.mask((tokens - tokens.round()).abs() < _TOKEN_ROUNDING, tokens.round())
        if not codec.n_start_rows:
            return codec.decode(_as_one_series(tokens), np.full(tokens.shape, np.nan))
        if self._goes_by_contents(tokens, has_index):
            placed = self._place_undated_tokens(tokens, codec)
        else:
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

    def including(self, frame: pd.DataFrame, has_index: bool, rewinds: bool) -> "History":
        """Add new rows, and replace corrected ones. Rows with no time come last.

        If it ``rewinds``, as a backtest does, each series ends where it does in the frame.
        """
        schema = None
        if self.schema is not None and has_index:
            schema = self.schema.including(tidy_index(frame, "X").index)
        elif self.panel.n_series > 1:
            raise ValueError("The fitted data are a panel, so update needs a frame with its index.")
        placed = Placed.on(schema, frame, first_tick=int(self.panel.stops[0]))
        n_new = max(placed.series.max() + 1 - self.panel.n_series, 0)
        starts, stops = (np.pad(x, (0, n_new)) for x in (self.panel.starts, self.panel.stops))
        starts[self.panel.n_series :] = np.iinfo(np.int64).max
        stops[self.panel.n_series :] = np.iinfo(np.int64).min
        starts[placed.series] = np.minimum(starts[placed.series], placed.panel.starts)
        latest = np.maximum(stops[placed.series], placed.panel.stops)
        stops[placed.series] = placed.panel.stops if rewinds else latest
        if schema is not None:
            schema.check_size(stops - starts, len(frame) + len(self.panel.values))
        panel = Panel.blank(starts, stops, frame.shape[1], 0)
        rows, inside = panel.rows(*self.panel.coordinates())
        panel.values[rows[inside]] = self.panel.values[inside]
        panel.values[panel.rows(*placed.where)[0]] = frame.to_numpy()
        return History(schema or self.schema, panel, len(frame))

    def _goes_by_contents(self, frame: pd.DataFrame, has_index: bool) -> bool:
        """Whether the frame is of the one known series, with no time to say where it belongs."""
        is_undated = self.schema is None or not has_index
        return is_undated and self.panel.n_series == 1 and frame.index.nlevels == 1

    def _place_undated_values(self, frame: pd.DataFrame, codec: Codec) -> Placed | None:
        """Place values among the known rows, or after them. None stands for a separate series."""
        known, values = self.panel.values, frame.to_numpy()
        position = find_known_rows(known, values, self.n_updated)
        # A lone row may as well be the second or third of a stream as the first.
        if position is None and len(values) > 1 and codec.may_follow(known, values):
            position = len(known)
        if position is None:
            return None
        return Placed.on(None, frame, int(self.panel.starts[0]) + position)

    def _place_undated_tokens(self, tokens: pd.DataFrame, codec: Codec) -> Placed | None:
        known = codec.encode(self.panel, warn=False)
        position = find_known_rows(known, tokens.to_numpy(), self.n_updated)
        if position is None and codec.starts_a_series(_as_one_series(tokens)):
            raise ValueError(
                "The tokens cannot be anchored: they have no time index, and begin with no change, "
                "as a separate series does. If their rows follow the known ones, pass those rows "
                f"to the tokenizer's update first. {_REMEDY}"
            )
        position = len(known) if position is None else position
        return Placed.on(None, tokens, int(self.panel.starts[0]) + position)

    def _place(self, frame: pd.DataFrame, has_index: bool) -> Placed | None:
        """On the known grid, if the frame fits it."""
        if self.schema is None or not has_index:
            return None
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

    def _holds(self, placed: Placed) -> bool:
        """Whether these very rows are among the known ones."""
        if placed.series.max() >= self.panel.n_series:
            return False
        series, ticks = placed.panel.coordinates()
        known = self.panel.take(placed.series[series], ticks)[0]
        return np.array_equal(known, placed.panel.values, equal_nan=True)

    def _check_no_gap(self, placed: Placed, codec: Codec) -> None:
        """A series that resumes after a gap starts anew, which only a long batch can afford."""
        is_known = placed.series < self.panel.n_series
        series = placed.series[is_known]
        is_after_gap = placed.panel.starts[is_known] > self.panel.stops[series]
        if placed.schema is None or not is_after_gap.any():
            return
        first = series[is_after_gap][:1]
        last_known = placed.schema.stamps(first, self.panel.stops[first] - 1)[0]
        message = (
            f"The tokenizer knows {placed.schema.name(int(first[0]))} up to {last_known}, and "
            "these rows do not follow on from there, so their first tokens can only say 'no "
            f"change'. {_HOW_TO_CONTINUE}"
        )
        if placed.panel.lengths.max() <= _SHORT_BATCH * codec.n_start_rows:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)

    def _join(self, placed: Placed) -> tuple[Panel, ndarray]:
        """The placed series after the known rows that lead up to them, and the frame's rows."""
        given, series = placed.panel, placed.series.clip(max=self.panel.n_series - 1)
        starts = np.where(self._touches(placed), self.panel.starts[series], given.starts)
        joined = self.panel.select(series).crop(starts, given.stops)
        joined.values[~joined.repeat(self._touches(placed))] = np.nan
        rows = joined.rows(*given.coordinates())[0][placed.rows]
        joined.values[rows] = given.values[placed.rows]
        return joined, rows


def _check_not_lone(panel: Panel) -> None:
    if panel.lengths.max() == 1:
        raise ValueError(
            "A token is the change from the row before, and the tokenizer does not know which row "
            f"comes before this one. {_HOW_TO_CONTINUE}"
        )


def _as_one_series(frame: pd.DataFrame, first_tick: int = 0) -> Panel:
    values, starts = frame.to_numpy(), np.array([first_tick])
    return Panel(values, values[:, :0], starts, starts + len(values))
