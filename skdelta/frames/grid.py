"""The regular grid that time stamps lie on. A tick is a stamp's whole-number place on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.frequencies import to_offset

_DAY = pd.Timedelta(days=1)
_MIN_FILL = 0.6  # a guessed grid with more holes than this allows is more likely a stray stamp


@dataclass(frozen=True, eq=False)
class Grid:
    origin: pd.Index  # the one stamp at tick 0
    step: Any  # a whole number for integers and periods, else a pandas offset

    def ticks(self, stamps: pd.Index) -> ndarray:
        """Where each stamp lies. Raises if one is off the grid."""
        ticks, on_grid = self.place(stamps)
        if not on_grid.all():
            raise ValueError(
                f"The time stamp {stamps[~on_grid][0]} is not a whole number of steps ({self.step})"
                f" from {self.origin[0]}. Resample to the frequency that fit saw."
            )
        return ticks

    def place(self, stamps: pd.Index) -> tuple[ndarray, ndarray]:
        """Ticks, and whether each stamp is on the grid."""
        if _kind(stamps) != _kind(self.origin):
            raise TypeError(
                f"The time index holds {_kind(stamps)}, but the fitted y holds "
                f"{_kind(self.origin)}. Give y, X and an absolute fh the same type of index."
            )
        if isinstance(self.step, int):
            ticks, rest = np.divmod(_ordinals(stamps) - _ordinals(self.origin), self.step)
            return ticks, rest == 0
        origin, stamps = self._on_clock(self.origin)[0], self._on_clock(stamps)
        if (duration := _duration(self.step)) is not None:
            ticks, rest = np.divmod((stamps - origin).to_numpy(), duration.to_timedelta64())
            return ticks, rest == np.timedelta64(0)
        reach = [(end - origin) / self.spacing for end in (stamps.min(), stamps.max())]
        first, last = min(int(1.2 * reach[0]), 0) - 16, max(int(1.2 * reach[1]), 0) + 16
        places = self._span(first, last).get_indexer(stamps)
        return places + first, places >= 0

    def stamps(self, ticks: ndarray) -> pd.Index:
        if isinstance(self.origin, pd.PeriodIndex):
            ordinals = self.origin.asi8 + ticks * self.step
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.origin.freq)
        if isinstance(self.step, int):
            return pd.Index(_ordinals(self.origin) + ticks * self.step)
        if (duration := _duration(self.step)) is not None:
            stamps = self._on_clock(self.origin)[0] + pd.TimedeltaIndex(ticks * duration.asm8)
        else:
            first = min(int(ticks.min()), 0)
            stamps = self._span(first, int(ticks.max()))[ticks - first]
        if self.follows_wall_clock:
            summer = np.ones(len(ticks), dtype=bool)
            stamps = stamps.tz_localize(self.origin.tz, summer, nonexistent="shift_forward")
        stamps = stamps.as_unit(self.origin.unit)
        try:
            return type(stamps)(stamps, freq=self.step)
        except ValueError:  # the ticks are not consecutive
            return stamps

    @property
    def spacing(self) -> pd.Timedelta | None:
        """The mean time between ticks, if the stamps are dates."""
        if isinstance(self.origin, pd.PeriodIndex):
            ends = self.stamps(np.array([-20, 0])).to_timestamp()
            return (ends[1] - ends[0]) / 20
        if not isinstance(self.origin, pd.DatetimeIndex):
            return None
        origin = self._on_clock(self.origin)[0]
        if (duration := _duration(self.step)) is not None:
            return duration
        rough = (origin - (origin - 20 * self.step)) / 20
        n_steps = 20 if rough > 6 * _DAY else 840  # whole weeks, for most opening hours
        return (origin - (origin - n_steps * self.step)) / n_steps

    @property
    def skips_slots(self) -> bool:
        """Whether the steps are uneven, as over weekends."""
        return isinstance(self.step, pd.DateOffset) and _duration(self.step) is None

    @property
    def follows_wall_clock(self) -> bool:
        """Days and longer steps keep their local time across a clock change; hours do not."""
        duration = None if isinstance(self.step, int) else _duration(self.step)
        zoned = getattr(self.origin, "tz", None) is not None
        return zoned and (duration is None or isinstance(self.step, pd.offsets.Day))

    def _on_clock(self, stamps: pd.Index) -> pd.Index:
        if self.follows_wall_clock:
            return stamps.tz_convert(self.origin.tz).tz_localize(None)
        return stamps

    def _span(self, first: int, last: int) -> pd.DatetimeIndex:
        origin = self._on_clock(self.origin)[0]
        return pd.date_range(origin + first * self.step, periods=last - first + 1, freq=self.step)


def infer_grid(stamps: pd.Index, codes: ndarray, follows: ndarray) -> Grid:
    """Find the grid of the rows ``stamps[codes]``.

    ``follows`` marks the rows, from the second on, that continue the series of the row before.
    """
    origin = stamps[[stamps.argmax()]].rename(None)
    before, after = codes[:-1][follows], codes[1:][follows]
    gaps = np.diff(_ordinals(stamps)[codes])[follows]
    usual = int(pd.Series(gaps).mode().iloc[0]) if len(gaps) else 0
    finest = int(np.gcd.reduce(gaps)) if len(gaps) else 0

    likeliest = None
    for step, trusted in _candidate_steps(stamps, usual, finest):
        if isinstance(step, pd.DateOffset) and not step.is_on_offset(origin[0]):
            continue
        grid = Grid(origin, step)
        ticks, on_grid = grid.place(stamps)
        if on_grid.all():
            strides = ticks[after] - ticks[before]
            dense = len(strides) >= _MIN_FILL * strides.sum() or (strides == 1).mean() >= 0.3
            if trusted or dense:
                return grid
        elif likeliest is None or on_grid.sum() > likeliest.sum():
            likeliest = on_grid

    remedy = "Resample to a regular frequency, as in y.resample('D').mean()"
    if not len(gaps):
        raise ValueError(f"A series needs at least 2 dates to show its frequency. {remedy}.")
    odd = gaps % usual != 0
    if likeliest is not None and (likeliest[before] != likeliest[after]).any():
        odd = likeliest[before] != likeliest[after]
    if not odd.any():
        raise ValueError(f"The series do not share one time grid. {remedy}, for all of them.")
    raise ValueError(
        f"No regular grid fits the time index: the first odd gap is from "
        f"{stamps[before[odd.argmax()]]} to {stamps[after[odd.argmax()]]}. {remedy}."
    )


def _candidate_steps(stamps: pd.Index, usual: int, finest: int) -> Iterator[tuple[Any, bool]]:
    """Steps to try, likeliest first, each with whether it may leave the grid mostly empty."""
    if not isinstance(stamps, pd.DatetimeIndex | pd.TimedeltaIndex):
        own = stamps.freq.n if isinstance(stamps, pd.PeriodIndex) else 1
        yield from [(usual or own, True), (finest or own, finest == own and own != 1), (own, False)]
        return
    if stamps.freq is not None and stamps.freq.n > 0:
        yield stamps.freq, False
    if not usual:
        return
    gap = pd.Timedelta(usual, unit=stamps.unit)
    if isinstance(stamps, pd.DatetimeIndex):
        if len(stamps) >= 3 and (inferred := pd.infer_freq(stamps.sort_values())):
            yield to_offset(inferred), False
        yield from ((step, False) for step in _calendar_steps(stamps, gap))
    yield to_offset(gap), True
    yield to_offset(pd.Timedelta(finest, unit=stamps.unit)), False


def _calendar_steps(stamps: pd.DatetimeIndex, gap: pd.Timedelta) -> Iterator[pd.DateOffset]:
    days, last = round(gap / _DAY), stamps.max()
    if days >= 28:
        months = round(days / 30.44)
        if months in (3, 12):
            prefix = "Q" if months == 3 else "Y"
            month = last.month_name()[:3].upper()
            yield from (to_offset(f"{prefix}{edge}-{month}") for edge in "SE")
        yield from (to_offset(f"{months}{name}") for name in ("MS", "ME", "BMS", "BME"))
        if last.day <= 28:
            yield pd.DateOffset(months=months)
    if days == 7:
        yield pd.offsets.Week(weekday=last.weekday())
    if days == 1:
        weekdays = sorted(set(stamps.weekday))
        span = (last - stamps.min()).days
        if weekdays[-1] < 5 and span >= 5:
            yield pd.offsets.BusinessDay()
        elif len(weekdays) < 7 and span >= 28:
            yield pd.offsets.CustomBusinessDay(weekmask=[day in weekdays for day in range(7)])
    if days >= 1:
        yield from (pd.offsets.Day(days), pd.offsets.Day())


def _duration(step: pd.DateOffset) -> pd.Timedelta | None:
    if isinstance(step, pd.offsets.Day):
        return step.n * _DAY
    return pd.Timedelta(step) if isinstance(step, pd.offsets.Tick) else None


def _ordinals(stamps: pd.Index) -> ndarray:
    return stamps.to_numpy(np.int64) if _kind(stamps) == "integers" else stamps.asi8


def _kind(stamps: pd.Index) -> str:
    if isinstance(stamps, pd.DatetimeIndex):
        return "dates" if stamps.tz is None else "dates with a time zone"
    return "integers" if pd.api.types.is_integer_dtype(stamps) else str(stamps.dtype).split("64")[0]
