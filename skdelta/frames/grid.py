"""This module converts between time stamps and ticks, their integer positions on a calendar.

A ``Grid`` generalises a pandas ``freq``. Its step is one of three kinds:

- a whole number, for integer and period indexes: tick = (stamp - origin) / step;
- a fixed duration, such as an hour or a day, with the same formula;
- an uneven step, such as business days, months or ``Slots``. The dates of a range of ticks are then
  listed, and each stamp is looked up among them.

A stamp's *miss* is how much later it is than its nearest slot. Where a method takes ``anchors``,
they have an entry for each stamp or tick, and say how much later than the grid its series is dated.
"""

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
    """The calendar that a table's time stamps lie on.

    Attributes
    ----------
    origin : pandas.Index
        A single stamp, which fixes the type, unit and time zone of all stamps. It is at tick 0,
        unless the step is ``Slots``, which have an origin of their own.
    step : int, pandas offset or Slots
        The distance from one tick to the next.
    zone : str or None
        The time zone whose clock the calendar follows, if the stamps are written in UTC.
    slack : float
        The seconds by which a stamp may miss its slot, through jitter or because of a holiday.
    spelling : str or None
        How the user writes dates as integers, such as "YYYYMM"; see ``integer_dates``.
    """

    origin: pd.Index
    step: Any
    zone: str | None = None
    slack: float = 0.0
    spelling: str | None = None

    def ticks(self, stamps: pd.Index, anchors: ndarray | None = None) -> ndarray:
        """Return the tick of each stamp, or raise if one is not on the grid."""
        ticks, misses = self.nearest(stamps, anchors)
        is_on_grid = np.abs(misses) <= self.slack
        # Holidays move only a few dates. If most have moved, the stamps follow another calendar.
        is_moved = np.abs(misses) >= DAY.total_seconds()
        if is_moved.sum() > max(len(stamps) / 2, 2):
            is_on_grid &= ~is_moved
        if is_on_grid.all():
            return ticks

        is_off = ~is_on_grid
        if self.is_fiscal and (misses[is_off] % WEEK_SECONDS == 0).all():
            raise ValueError(
                f"The time stamp {stamps[is_off][0]} is whole weeks off the calendar that fit "
                f"saw ({self}), which has {self.stamps(ticks[is_off][:1])[0]}. If a 53rd week "
                "has moved it, fit again once y holds that week. Until then, give future rows the "
                "dates that predict gives."
            )
        raise ValueError(
            f"The time stamp {stamps[is_off][0]} is not on the calendar that fit saw for "
            f"its series ({self}, through {self.stamps(np.zeros(1, np.int64))[0]}). Drop it, "
            "or fit again on data that have such stamps."
        )

    def nearest(self, stamps: pd.Index, anchors: ndarray | None = None) -> tuple[ndarray, ndarray]:
        """Return each stamp's nearest tick, and its miss in seconds.

        For integers and periods, return the tick at or before each stamp, and the remainder.
        """
        expected_kind = "integers" if self.spelling else _kind(self.origin)
        if _kind(stamps) != expected_kind:
            raise TypeError(
                f"The time index holds {_kind(stamps)}, but the fitted y holds {expected_kind}. "
                "Give y, X and an absolute fh the same type of index."
            )
        if isinstance(self.step, int):
            return np.divmod(ordinals(stamps) - ordinals(self.origin), self.step)
        if self.spelling:
            stamps = _decode_or_raise(stamps, self.spelling)
        dates = self.on_clock(stamps)
        if anchors is not None:
            dates = dates - anchors
        if self.duration is not None:
            return _nearest_multiple(dates, self.on_clock(self.origin), self.duration)

        candidate_ticks = self._ticks_around(dates)
        slot_dates = self._clock_dates(candidate_ticks)
        later = np.searchsorted(slot_dates, dates).clip(1, len(candidate_ticks) - 1)
        earlier = later - 1
        is_earlier_nearer = dates - slot_dates[earlier] < slot_dates[later] - dates
        nearest = np.where(is_earlier_nearer, earlier, later)
        return candidate_ticks[nearest], (dates - slot_dates[nearest]) / SECOND

    def stamps(self, ticks: ndarray, anchors: ndarray | None = None) -> pd.Index:
        """Return the stamp of each tick, in the type, zone and spelling that the user wrote."""
        if isinstance(self.origin, pd.PeriodIndex):
            period_ordinals = self.origin.asi8 + ticks * self.step
            return pd.PeriodIndex.from_ordinals(period_ordinals, freq=self.origin.freq)
        if isinstance(self.step, int):
            return pd.Index(ordinals(self.origin) + ticks * self.step)

        dates = self._clock_dates(ticks)
        if anchors is not None:
            dates = dates + anchors
        stamps = self._with_time_zone(dates)
        if self.spelling:
            return pd.Index(integer_dates.encode(stamps, self.spelling))
        if self.zone:
            stamps = stamps.tz_convert(self.origin.tz)
        stamps = stamps.as_unit(self.origin.unit)
        if self.zone or isinstance(self.step, Slots):  # No pandas freq describes these.
            return stamps
        try:
            return type(stamps)(stamps, freq=self.step)
        except ValueError:  # The ticks are not consecutive, so the index can have no freq.
            return stamps

    def local_dates(self, ticks: ndarray) -> pd.DatetimeIndex:
        """Return the date of each tick in the calendar's own zone, however the user writes it."""
        if isinstance(self.origin, pd.PeriodIndex):
            return self.stamps(ticks).to_timestamp()
        return self._with_time_zone(self._clock_dates(ticks))

    def on_clock(self, stamps: pd.Index) -> ndarray:
        """Convert stamps to naive datetime64 or timedelta64, on the clock that the steps follow.

        That is the local clock if the grid ``follows_wall_clock``, and otherwise UTC.
        """
        if self.zone and stamps.tz is None:
            stamps = stamps.tz_localize("UTC")
        if getattr(stamps, "tz", None) is None:
            return stamps.to_numpy()
        return stamps.tz_convert(self._clock_zone).tz_localize(None).to_numpy()

    @cached_property
    def duration(self) -> pd.Timedelta | None:
        """Return the length of a step if it is a fixed duration, and otherwise None."""
        if isinstance(self.step, pd.offsets.Day):
            return pd.Timedelta(self.step.n * np.timedelta64(86_400, "s"))
        return pd.Timedelta(self.step) if isinstance(self.step, pd.offsets.Tick) else None

    @cached_property
    def spacing(self) -> pd.Timedelta | None:
        """Return the mean time between ticks, or None if the stamps are not dates."""
        if isinstance(self.step, Slots):
            return pd.Timedelta(seconds=self.step.mean_seconds)
        if not isinstance(self.origin, pd.DatetimeIndex | pd.PeriodIndex):
            return None
        if self.duration is not None:
            return self.duration
        rough_spacing = self._mean_spacing(20)
        if rough_spacing > 6 * DAY:
            return rough_spacing
        # Short steps are averaged over whole weeks, which 840 steps are for most opening hours.
        return self._mean_spacing(840)

    def _mean_spacing(self, n_steps: int) -> pd.Timedelta:
        """Return the mean length of the ``n_steps`` steps before the origin."""
        if isinstance(self.step, int):
            start, end = self.local_dates(np.array([-n_steps, 0]))
        else:
            end = pd.Timestamp(self.on_clock(self.origin).astype("M8[us]")[0])
            start = end - n_steps * self.step
        return (end - start) / n_steps

    @property
    def is_fiscal(self) -> bool:
        """Return whether the steps are fiscal periods of whole weeks, such as 4-4-5 months."""
        return isinstance(self.step, Slots) and self.step.dated_by is not None

    @property
    def has_uneven_steps(self) -> bool:
        """Return whether the steps differ in length, as business days and months do."""
        return not isinstance(self.step, int) and self.duration is None

    @property
    def follows_wall_clock(self) -> bool:
        """Return whether the slots keep their local time of day across a clock change.

        In a time zone, days and uneven steps do so. Hours do not, since they are even in UTC.
        """
        has_zone = bool(self.zone) or getattr(self.origin, "tz", None) is not None
        return has_zone and (self.has_uneven_steps or isinstance(self.step, pd.offsets.Day))

    def __str__(self) -> str:
        phrases = [self._describe_step()]
        if self.zone:
            phrases.append(f"on the clock of {self.zone}")
        if self.slack:
            phrases.append(f"give or take {pd.Timedelta(seconds=self.slack)}")
        if self.spelling:
            phrases.append(f"written as {self.spelling}")
        return ", ".join(phrases)

    def _describe_step(self) -> str:
        if isinstance(self.step, int):
            return f"steps of {self.step}{getattr(self.origin, 'freqstr', '')}"
        if isinstance(self.step, pd.offsets.CustomBusinessDay):
            weekmask = self.step.calendar.weekmask
            return " ".join(day for day, is_open in zip(WEEKDAYS, weekmask, strict=True) if is_open)
        if isinstance(self.step, Slots):
            return str(self.step)
        return f"freq {self.step.freqstr}"

    @property
    def _clock_zone(self) -> Any:
        """Return the time zone on whose clock the steps are counted."""
        if not self.follows_wall_clock:
            return "UTC"
        return self.zone or self.origin.tz

    def _with_time_zone(self, dates: ndarray) -> pd.Index:
        """Convert naive dates on the grid's clock to an index in the calendar's zone, if any."""
        stamps = pd.Index(dates)
        if not self.zone and getattr(self.origin, "tz", None) is None:
            return stamps
        # A local time that comes twice when clocks go back is taken to be the first.
        is_summer_time = np.ones(len(dates), dtype=bool)
        stamps = stamps.tz_localize(self._clock_zone, is_summer_time, nonexistent="shift_forward")
        return stamps.tz_convert(self.zone or self.origin.tz)

    def _clock_dates(self, ticks: ndarray) -> ndarray:
        """Return the naive date of each tick, on the clock that the steps follow."""
        if isinstance(self.step, Slots):
            return self.step.dates(ticks)
        origin = self.on_clock(self.origin)
        if self.duration is not None:
            return origin + ticks * _in_unit_of(self.duration, origin.dtype)
        # An uneven pandas offset has no formula, so list every date in the range.
        first_tick = min(int(ticks.min()), 0)
        first_date = pd.Timestamp(origin[0]) + first_tick * self.step
        n_ticks = int(ticks.max()) - first_tick + 1
        dates = pd.date_range(first_date, periods=n_ticks, freq=self.step, unit=self.origin.unit)
        return dates.to_numpy()[ticks - first_tick]

    def _ticks_around(self, dates: ndarray) -> ndarray:
        """Return sorted ticks that are sure to include the nearest one to each of these dates."""
        if isinstance(self.step, Slots):
            return self.step.around(dates)
        origin = self.on_clock(self.origin).astype("M8[s]")
        extreme_dates = np.array([dates.min(), dates.max()], "M8[s]")
        seconds_from_origin = (extreme_dates - origin) / SECOND

        # The mean spacing only estimates the ticks, and less well for short steps, so widen them.
        spacing = self.spacing or DAY
        has_short_steps = spacing < 6 * DAY
        stretch = 1.2 if has_short_steps else 1.005
        margin = 64 if has_short_steps else 2
        first, last = seconds_from_origin / spacing.total_seconds() * stretch
        return np.arange(min(int(first), 0) - margin, max(int(last), 0) + margin + 1)


def _decode_or_raise(numbers: pd.Index, spelling: str) -> pd.DatetimeIndex:
    """Convert integers to the dates that they spell, or raise if one is not a date."""
    dates = integer_dates.decode(ordinals(numbers), spelling)
    if dates.hasnans:
        raise ValueError(
            f"{numbers[dates.isna()][0]} is not a date as {spelling}, which is how "
            "fit read the index. For a plain count, fit with a RangeIndex."
        )
    return dates


def _nearest_multiple(
    dates: ndarray, origin: ndarray, step: pd.Timedelta
) -> tuple[ndarray, ndarray]:
    """Return round((dates - origin) / step), and what is left over in seconds.

    The dates and the origin are divided by the step before they are subtracted, and in integers,
    since two stamps may lie further apart than a timedelta64 can hold.
    """
    date_dtype = np.result_type(dates, origin)
    exact_step = _in_unit_of(step, date_dtype)
    common_dtype = np.result_type(date_dtype, exact_step)
    step_size = exact_step.astype(np.int64)
    half_step = step_size // 2

    date_steps, date_remainders = np.divmod(dates.astype(common_dtype).view(np.int64), step_size)
    origin_steps, origin_remainder = np.divmod(
        origin.astype(common_dtype).view(np.int64), step_size
    )
    # Adding half a step makes the floor division round to the nearest tick.
    carry, shifted_misses = np.divmod(date_remainders - origin_remainder + half_step, step_size)
    misses = (shifted_misses - half_step).view(exact_step.dtype)
    return date_steps - origin_steps + carry, misses / SECOND


def _in_unit_of(step: pd.Timedelta, dtype: np.dtype) -> np.timedelta64:
    """Convert a step to the time unit of ``dtype``, unless that would round it."""
    unit = np.datetime_data(dtype)[0]
    converted = step.asm8.astype(f"m8[{unit}]")
    return converted if converted == step.asm8 else step.asm8


def ordinals(stamps: pd.Index) -> ndarray:
    """Return the integers that pandas stores for these stamps, in the index's own unit."""
    return stamps.to_numpy(np.int64) if _kind(stamps) == "integers" else stamps.asi8


def _kind(stamps: pd.Index) -> str:
    """Name the type of the stamps. Only stamps of one type can share a grid."""
    if isinstance(stamps, pd.DatetimeIndex):
        return "dates" if stamps.tz is None else "dates with a time zone"
    if isinstance(stamps, pd.TimedeltaIndex):
        return "durations"
    return "integers" if pd.api.types.is_integer_dtype(stamps) else str(stamps.dtype)
