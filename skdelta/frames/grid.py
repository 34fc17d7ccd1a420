"""The calendar that time stamps lie on. A tick is a stamp's whole-number place on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames import integer_dates
from skdelta.frames.slots import WEEKDAYS, Slots

DAY = pd.Timedelta(days=1)
SECOND = np.timedelta64(1, "s")
WEEK_SECONDS = 7 * 86_400


@dataclass(frozen=True, eq=False)
class Grid:
    """``anchors``, where a method takes them, are how late each stamp's series is dated."""

    origin: pd.Index  # one stamp, which gives the type; at tick 0 unless the step is ``Slots``
    step: Any  # a whole number for integers and periods; else a pandas offset, or ``Slots``
    zone: str | None = None  # whose clock the calendar follows, if the stamps are in UTC
    slack: float = 0.0  # seconds by which a stamp may miss its slot, by jitter or for a holiday
    spelling: str | None = None  # of dates as integers

    def ticks(self, stamps: pd.Index, anchors: ndarray | None = None) -> ndarray:
        """Where each stamp lies. Raises if one is off the grid."""
        ticks, misses = self.nearest(stamps, anchors)
        on_grid, is_moved = np.abs(misses) <= self.slack, np.abs(misses) >= DAY.total_seconds()
        if is_moved.sum() > max(
            len(stamps) / 2, 2
        ):  # holidays move a few; this is another calendar
            on_grid &= ~is_moved
        if not on_grid.all() and self.is_fiscal and (misses[~on_grid] % WEEK_SECONDS == 0).all():
            raise ValueError(
                f"The time stamp {stamps[~on_grid][0]} is whole weeks off the calendar that fit "
                f"saw ({self}), which has {self.stamps(ticks[~on_grid][:1])[0]}. If a 53rd week "
                "has moved it, fit again once y holds that week. Until then, give future rows the "
                "dates that predict gives."
            )
        if not on_grid.all():
            raise ValueError(
                f"The time stamp {stamps[~on_grid][0]} is not on the calendar that fit saw for "
                f"its series ({self}, through {self.stamps(np.zeros(1, np.int64))[0]}). Drop it, "
                "or fit again on data that have such stamps."
            )
        return ticks

    def nearest(self, stamps: pd.Index, anchors: ndarray | None = None) -> tuple[ndarray, ndarray]:
        """Each stamp's nearest tick, and how late for it the stamp is: in seconds, if dated."""
        if _kind(stamps) != (kind := "integers" if self.spelling else _kind(self.origin)):
            raise TypeError(
                f"The time index holds {_kind(stamps)}, but the fitted y holds {kind}. "
                "Give y, X and an absolute fh the same type of index."
            )
        if isinstance(self.step, int):
            return np.divmod(ordinals(stamps) - ordinals(self.origin), self.step)
        if self.spelling:
            numbers, stamps = stamps, integer_dates.decode(ordinals(stamps), self.spelling)
            if stamps.hasnans:
                raise ValueError(
                    f"{numbers[stamps.isna()][0]} is not a date as {self.spelling}, which is how "
                    "fit read the index. For a plain count, fit with a RangeIndex."
                )
        dates = self.on_clock(stamps) if anchors is None else self.on_clock(stamps) - anchors
        if self.duration is not None:
            return _nearest_multiple(dates, self.on_clock(self.origin), self.duration)
        ticks = self._around(dates)
        nominal = self._dates(ticks)
        after = np.searchsorted(nominal, dates).clip(1, len(ticks) - 1)
        after -= dates - nominal[after - 1] < nominal[after] - dates
        return ticks[after], (dates - nominal[after]) / SECOND

    def stamps(self, ticks: ndarray, anchors: ndarray | None = None) -> pd.Index:
        """As the user writes them."""
        if isinstance(self.origin, pd.PeriodIndex):
            places = self.origin.asi8 + ticks * self.step
            return pd.PeriodIndex.from_ordinals(places, freq=self.origin.freq)
        if isinstance(self.step, int):
            return pd.Index(ordinals(self.origin) + ticks * self.step)
        stamps = self._zoned(
            self._dates(ticks) if anchors is None else self._dates(ticks) + anchors
        )
        if self.spelling:
            return pd.Index(integer_dates.encode(stamps, self.spelling))
        if self.zone:
            stamps = stamps.tz_convert(self.origin.tz)
        stamps = stamps.as_unit(self.origin.unit)
        if self.zone or isinstance(self.step, Slots):
            return stamps
        try:
            return type(stamps)(stamps, freq=self.step)
        except ValueError:  # the ticks are not consecutive
            return stamps

    def local_dates(self, ticks: ndarray) -> pd.DatetimeIndex:
        """As the calendar's own clock shows them, however the user writes them."""
        if isinstance(self.origin, pd.PeriodIndex):
            return self.stamps(ticks).to_timestamp()
        return self._zoned(self._dates(ticks))

    def on_clock(self, stamps: pd.Index) -> ndarray:
        """Naive datetime64 or timedelta64, on the clock by which the steps are even."""
        if self.zone and stamps.tz is None:
            stamps = stamps.tz_localize("UTC")
        if getattr(stamps, "tz", None) is None:
            return stamps.to_numpy()
        return stamps.tz_convert(self._clock).tz_localize(None).to_numpy()

    @cached_property
    def duration(self) -> pd.Timedelta | None:
        """Of a step, if all are alike."""
        if isinstance(self.step, pd.offsets.Day):
            return pd.Timedelta(self.step.n * np.timedelta64(86_400, "s"))
        return pd.Timedelta(self.step) if isinstance(self.step, pd.offsets.Tick) else None

    @cached_property
    def spacing(self) -> pd.Timedelta | None:
        """The mean time between ticks, if the stamps are dates."""
        if isinstance(self.step, Slots):
            return pd.Timedelta(seconds=self.step.mean_seconds)
        if not isinstance(self.origin, pd.DatetimeIndex | pd.PeriodIndex):
            return None
        if self.duration is not None:
            return self.duration
        for n_steps in (20, 840):  # which are whole weeks, for most opening hours
            if isinstance(self.step, int):
                ends = self.local_dates(np.array([-n_steps, 0]))
            else:
                end = pd.Timestamp(self.on_clock(self.origin).astype("M8[us]")[0])
                ends = end - n_steps * self.step, end
            if (spacing := (ends[1] - ends[0]) / n_steps) > 6 * DAY:
                break
        return spacing

    @property
    def is_fiscal(self) -> bool:
        """Whether the steps are fiscal periods of whole weeks, such as 4-4-5 months."""
        return isinstance(self.step, Slots) and self.step.dated_by is not None

    @property
    def skips_slots(self) -> bool:
        """Whether the steps are uneven, as over weekends."""
        return not isinstance(self.step, int) and self.duration is None

    @property
    def follows_wall_clock(self) -> bool:
        """Days and uneven steps keep their local time across a clock change; hours do not."""
        zoned = bool(self.zone) or getattr(self.origin, "tz", None) is not None
        return zoned and (self.skips_slots or isinstance(self.step, pd.offsets.Day))

    def __str__(self) -> str:
        if isinstance(self.step, int):
            parts = [f"steps of {self.step}{getattr(self.origin, 'freqstr', '')}"]
        elif isinstance(self.step, pd.offsets.CustomBusinessDay):
            is_open = self.step.calendar.weekmask
            parts = [" ".join(day for day, on in zip(WEEKDAYS, is_open, strict=True) if on)]
        else:
            parts = [
                str(self.step) if isinstance(self.step, Slots) else f"freq {self.step.freqstr}"
            ]
        parts += [f"on the clock of {self.zone}"] * bool(self.zone)
        parts += [f"give or take {pd.Timedelta(seconds=self.slack)}"] * bool(self.slack)
        return ", ".join(parts + [f"written as {self.spelling}"] * bool(self.spelling))

    @property
    def _clock(self) -> Any:
        return (self.zone or self.origin.tz) if self.follows_wall_clock else "UTC"

    def _zoned(self, dates: ndarray) -> pd.Index:
        stamps = pd.Index(dates)
        if not self.zone and getattr(self.origin, "tz", None) is None:
            return stamps
        summer = np.ones(len(dates), dtype=bool)
        stamps = stamps.tz_localize(self._clock, summer, nonexistent="shift_forward")
        return stamps.tz_convert(self.zone or self.origin.tz)

    def _dates(self, ticks: ndarray) -> ndarray:
        if isinstance(self.step, Slots):
            return self.step.dates(ticks)
        origin = self.on_clock(self.origin)
        if self.duration is not None:
            return origin + ticks * _exactly(self.duration, origin.dtype)
        first = min(int(ticks.min()), 0)
        start = pd.Timestamp(origin[0]) + first * self.step
        span = pd.date_range(
            start, periods=int(ticks.max()) - first + 1, freq=self.step, unit=self.origin.unit
        )
        return span.to_numpy()[ticks - first]

    def _around(self, dates: ndarray) -> ndarray:
        """Ticks in order, among which are the nearest to each of these dates."""
        if isinstance(self.step, Slots):
            return self.step.around(dates)
        ends = np.array([dates.min(), dates.max()], "M8[s]") - self.on_clock(self.origin).astype(
            "M8[s]"
        )
        spacing = self.spacing or DAY
        first, last = (
            (ends / SECOND) / spacing.total_seconds() * (1.2 if spacing < 6 * DAY else 1.005)
        )
        margin = 64 if spacing < 6 * DAY else 2
        return np.arange(min(int(first), 0) - margin, max(int(last), 0) + margin + 1)


def _nearest_multiple(
    dates: ndarray, origin: ndarray, step: pd.Timedelta
) -> tuple[ndarray, ndarray]:
    """In whole numbers, since two stamps may lie further apart than a duration can hold."""
    exact = _exactly(step, kind := np.result_type(dates, origin))
    kind = np.result_type(kind, exact)
    size = exact.astype(np.int64)
    (steps, rest), (first, phase) = (
        np.divmod(x.astype(kind).view(np.int64), size) for x in (dates, origin)
    )
    carry, misses = np.divmod(rest - phase + size // 2, size)
    return steps - first + carry, (misses - size // 2).view(exact.dtype) / SECOND


def _exactly(step: pd.Timedelta, like: np.dtype) -> np.timedelta64:
    """In the unit of those stamps, if that can hold it."""
    converted = step.asm8.astype(f"m8[{np.datetime_data(like)[0]}]")
    return converted if converted == step.asm8 else step.asm8


def ordinals(stamps: pd.Index) -> ndarray:
    return stamps.to_numpy(np.int64) if _kind(stamps) == "integers" else stamps.asi8


def _kind(stamps: pd.Index) -> str:
    if isinstance(stamps, pd.DatetimeIndex):
        return "dates" if stamps.tz is None else "dates with a time zone"
    if isinstance(stamps, pd.TimedeltaIndex):
        return "durations"
    return "integers" if pd.api.types.is_integer_dtype(stamps) else str(stamps.dtype)
