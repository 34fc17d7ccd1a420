"""The ``holidays`` parameter, checked against what the ``holidays`` package itself answers."""

import pickle
import re
from copy import deepcopy
from datetime import date

import holidays
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sktime.forecasting.compose import TransformedTargetForecaster

from skdelta import DeltaProductForecaster
from skdelta.preprocessing.effects import holidays as holiday_dates
from skdelta.preprocessing.effects.holidays import MAKE_UP_WORKDAY, named_days, read_holidays

HISTORY = range(2019, 2025)


def days_by_name(parameter, first_year=2019, last_year=2034):
    return named_days(read_holidays(parameter, HISTORY), first_year, last_year)


def days_off(parameter):
    by_name = days_by_name(parameter)
    return {day for name, days in by_name.items() if name != MAKE_UP_WORKDAY for day in days}


def forecaster(calendar):
    return DeltaProductForecaster(holidays=calendar, max_steps=0, random_state=0)


def noisy(truth):
    return truth + np.random.default_rng(5).normal(0, 2, len(truth))


def visits(calendar, first="2020-03-01", last="2024-06-20"):
    days = pd.date_range(first, last)
    return pd.Series([30.0 if day in calendar else 90.0 for day in days], days)


@pytest.fixture
def upgrade_package(monkeypatch):
    """Return a function after which every holiday has another name, and is a day later."""

    def add_holiday(self, name, *when):
        day = when[0] if isinstance(when[0], date) else date(self._year, *np.ravel(when))
        dict.__setitem__(self, date.fromordinal(day.toordinal() + 1), f"New {name}")
        return day

    def upgrade():
        monkeypatch.setattr(holidays.HolidayBase, "_add_holiday", add_holiday)
        forget_lookups()

    def forget_lookups():
        named_days.cache_clear()
        holiday_dates._dates_of_code.cache_clear()

    yield upgrade
    forget_lookups()


@pytest.mark.parametrize("country", ["AL", "AZ", "CN", "ID", "KR", "MY", "PK", "SA", "TR"])
def test_estimated_dates_have_the_name_of_announced_ones_in_every_language(country):
    labelled = type(holidays.country_holidays(country))
    unlabelled = type("Unlabelled", (labelled,), {"estimated_label": "%s"})
    for language in labelled.supported_languages:
        options = {"years": range(2022, 2035), "expand": False, "language": language}
        assert days_by_name(labelled(**options)) == days_by_name(unlabelled(**options))


def test_a_day_that_is_observed_and_estimated_is_named_as_observed():
    calendar = holidays.country_holidays("AL", years=range(2030, 2035), language="en_US")
    day, name = next(x for x in calendar.items() if x[1].endswith("(observed, estimated)"))
    assert day in days_by_name("AL")[name.replace(", estimated", "")]


def test_an_estimated_feast_keeps_its_effect():
    calendar = holidays.country_holidays("MA", years=range(2019, 2035), language="en_US")
    feasts = sorted(day for day, name in calendar.items() if "Eid al-Adha" in name)
    estimated = pd.Timestamp(next(day for day in feasts if "estimated" in calendar[day]))
    days = pd.date_range(end=estimated - pd.Timedelta(days=8), periods=1500)
    y = noisy(pd.Series(50.0 + 70 * days.isin(pd.to_datetime(feasts)), days))
    assert forecaster("MA").fit(y, fh=12).predict()[estimated] == pytest.approx(120, abs=10)


def with_added_and_removed_days():
    calendar = holidays.US()
    calendar["2023-03-14"] = calendar["2026-03-14"] = "Stocktaking"
    calendar.pop("2024-07-04")
    return calendar


def sum_with_a_removed_day():
    calendar = holidays.DE(subdiv="BY") + holidays.ECB() + holidays.FR(years=2021)
    calendar.pop("2021-07-14")
    calendar["2021-03-09"] = "Stocktaking"
    return calendar


class Company(holidays.HolidayBase):
    def _populate(self, year):
        self[date(year, 8, 9)] = "Founder's day"


CALENDARS = {
    "financial": holidays.NYSE,
    "sum": lambda: holidays.US() + holidays.CA(),
    "edited sum": sum_with_a_removed_day,
    "edited": with_added_and_removed_days,
    "categories": lambda: holidays.DE(subdiv="BY", categories=("catholic", "public")),
    "not observed": lambda: holidays.GB(observed=False),
    "some years filled": lambda: holidays.JP(years=2020),
    "fixed years": lambda: holidays.IT(years=[2020, 2021], expand=False),
    "subclass": Company,
}
COPIES = {
    "itself": lambda model: model,
    "clone": lambda model: model.clone().clone(),
    "sklearn": clone,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)).clone(),
    "set_params": lambda model: model.set_params(sp=7).reset(),
    "pipeline": lambda model: TransformedTargetForecaster([("f", model)]).clone().steps[0][1],
}


@pytest.mark.parametrize("make_calendar", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_object_gives_its_own_days_however_the_forecaster_is_copied(make_calendar):
    calendar, oracle = make_calendar(), make_calendar()
    held_days = dict(calendar)
    # A sum takes back a removed day when it fills another year.
    removed = {date(2021, 7, 14)} if make_calendar is sum_with_a_removed_day else set()
    expected = {day for day in pd.date_range("2019", "2034-12-31").date if day in oracle} - removed
    for name, copy in COPIES.items():
        assert days_off(copy(forecaster(calendar)).holidays) == expected, name
    assert dict(calendar) == held_days


def test_a_calendar_does_not_outlive_its_parameter():
    model = forecaster(holidays.US()).clone().set_params(holidays=["2024-01-02"])
    assert model.clone().holidays == ["2024-01-02"]
    assert "holidays" not in model.get_config()
    with pytest.raises(ValueError, match="empty dict"):
        read_holidays({}, HISTORY)


@pytest.mark.parametrize("calendar", [holidays.NYSE(), holidays.US() + holidays.MX()])
def test_a_clone_forecasts_days_off_though_some_fell_on_weekends(calendar):
    model = forecaster(calendar).set_params(calendar=False)
    forecast = model.clone().fit(noisy(visits(holidays.NYSE())), fh=80).predict()
    expected = {"2024-07-04": 30, "2024-07-09": 90, "2024-09-02": 30}
    np.testing.assert_allclose(forecast[list(expected)], list(expected.values()), atol=8)


@pytest.mark.parametrize("first", ["2021-10-01", "2018-01-01"])
def test_other_holidays_that_closed_a_shop_on_weekends_do_not_close_it_on_this_one(first):
    days = pd.date_range(first, "2023-11-03")
    is_shut = days.strftime("%m-%d").isin(["12-25", "01-01", "07-04", "06-19"])
    y = noisy(pd.Series(80.0, days)).mask(is_shut, 0)
    saturday = forecaster("US").fit(y, fh=14).predict()["2023-11-11"]  # Veterans Day
    assert saturday == pytest.approx(80, abs=15)


@pytest.mark.parametrize(
    ("code", "country", "subdivision"),
    [
        ("DE-Augsburg", "DE", "Augsburg"),
        ("de-augsburg", "DE", "Augsburg"),
        ("IT-Cesena", "IT", "Cesena"),
        ("BR-São Paulo Capital", "BR", "São Paulo Capital"),
        ("us-il", "US", "IL"),
    ],
)
def test_subdivisions_are_found_in_any_case(code, country, subdivision):
    expected = holidays.country_holidays(country, subdivision, range(2019, 2035))
    assert days_off(code) == set(expected) != days_off(country)


@pytest.mark.parametrize(
    "dates",
    [
        ["04/07/2024", "25/12/2024"],
        ["07/04/2024", "12/25/2024"],
        ["4.7.24", "25.12.24"],
        ["July 4, 2024", "2024-12-25"],
        ["20240704", "25 Dec 2024"],
        [date(2024, 7, 4), "25-12-2024"],
        pd.Series(["04/07/2024", "25/12/2024", "04/07/2024"]),
        np.array(["2024-07-04", "2024-12-25"], "M8[D]"),
        pd.to_datetime(["2024-07-04", "2024-12-25"]).tz_localize("Asia/Tokyo"),
        {"04/07/2024": "Summer", "25/12/2024": "Winter"},
    ],
)
def test_dates_are_read_together(dates):
    assert days_off(dates) == {date(2024, 7, 4), date(2024, 12, 25)}


def test_dates_that_can_be_read_in_two_ways_are_refused_with_both_remedies():
    dates = ["04/07/2024", "01/05/2024"]
    with pytest.raises(ValueError, match="day or the month first") as refusal:
        read_holidays(dates, HISTORY)
    remedies = re.findall(r"pd\.to_datetime\(.*?\)", str(refusal.value))
    readings = {read_holidays(eval(x, {"pd": pd, "dates": dates}), HISTORY) for x in remedies}
    assert readings == {("2024-05-01", "2024-07-04"), ("2024-01-05", "2024-04-07")}


@pytest.mark.parametrize(
    "dates", [["25/12/2024", "12/26/2024"], ["July 4"], [None], [20240704], iter(["2024-07-04"])]
)
def test_what_is_no_list_of_dates_is_refused(dates):
    with pytest.raises(ValueError, match="holidays must be"):
        read_holidays(dates, HISTORY)


def test_a_long_history_has_its_holidays_and_unknown_years_raise_no_warning():
    assert "1931-07-04" in dict(read_holidays("US", range(1931, 2000)))["Independence Day"]
    assert date(2030, 1, 26) in days_off(holidays.IN())


@pytest.mark.parametrize("parameter", ["DE", holidays.DE()], ids=["code", "object"])
def test_a_saved_model_ignores_an_upgrade_of_the_package(parameter, upgrade_package):
    y = noisy(visits(holidays.DE(), last="2024-09-25"))
    model = forecaster(parameter).fit(y[:-500], fh=14)
    saved, far_ahead = pickle.dumps(model), np.arange(1, 400)

    def forecasts():
        loaded = pickle.loads(saved)
        return pd.concat([loaded.predict(far_ahead), loaded.update(y[-500:]).predict(fh=14)])

    before = forecasts()
    upgrade_package()
    assert date(2024, 10, 3) not in holidays.DE()
    pd.testing.assert_series_equal(forecasts(), before)
    assert before["2024-10-03"] == pytest.approx(30, abs=8)


def test_pretrained_effects_ignore_an_upgrade_of_the_package(upgrade_package):
    y = noisy(visits(holidays.DE(), last="2024-09-25"))
    shops = pd.concat({"a": y, "b": 2 * y}).to_frame("visits")
    model = forecaster("DE").set_params(max_steps=1).pretrain(shops, fh=14).set_params(max_steps=0)
    before = deepcopy(model).fit(y, fh=14).predict()
    upgrade_package()
    pd.testing.assert_series_equal(model.fit(y, fh=14).predict(), before)


def test_a_code_in_an_older_file_keeps_the_names_that_its_terms_hold():
    calendar = holidays.country_holidays("PK", years=2033, language="en_US")
    names = {name for day in calendar for name in calendar.get_list(day)}
    assert set(named_days("PK", 2033, 2033)) == names
    assert any("estimated" in name for name in names)


def test_a_weekend_that_makes_up_for_a_holiday_is_worked():
    calendar, days = holidays.CN(years=range(2017, 2025)), pd.date_range("2017-06-01", "2024-02-25")
    truth = pd.Series([70.0 if calendar.is_working_day(day) else 20.0 for day in days], days)
    forecast = forecaster("CN").fit(noisy(truth)[:-28], fh=28).predict()
    worked_sundays, free_sunday = ["2024-02-04", "2024-02-18"], "2024-02-25"
    np.testing.assert_allclose(forecast[worked_sundays], 70, atol=10)
    assert forecast[free_sunday] == pytest.approx(20, abs=5)
