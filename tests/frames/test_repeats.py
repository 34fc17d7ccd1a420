"""An hour that repeats when clocks go back is averaged, and never added up."""

import re

import pandas as pd
import pytest

from skdelta import split_table


def split(table):
    return split_table(table, time="time", target="load", series="site", absent="missing")[0]


def local_load(zone, day, freq="h"):
    times = pd.date_range(pd.Timestamp(day) - pd.Timedelta(days=3), periods=400, freq=freq, tz=zone)
    table = pd.DataFrame({"time": times.tz_localize(None), "load": 70.0, "tariff": "flat"})
    return pd.concat([table.assign(site=site) for site in "ab"], ignore_index=True)


def remedied(table, message):
    with pytest.raises(ValueError, match=message) as caught:
        split(table)
    variables = {"table": table, "pd": pd}
    exec(re.findall(r": (table = .*)", str(caught.value))[0], variables)
    return split(variables["table"])


@pytest.mark.parametrize(
    ("zone", "day", "freq"),
    [
        ("Europe/Madrid", "2021-10-31", "15min"),
        ("America/Toronto", "2016-11-06", "h"),
        ("Australia/Melbourne", "2023-04-02", "30min"),
    ],
)
@pytest.mark.parametrize("style", ["plain", "text", "hour ending", "one more repeat"])
def test_the_repeated_hour_keeps_its_level(zone, day, freq, style):
    table = local_load(zone, day, freq)
    table = {
        "plain": table.sample(frac=1, random_state=0),
        "text": table.assign(time=table["time"].dt.strftime("%d.%m.%Y %H:%M")),
        "hour ending": table.assign(time=table["time"] + pd.Timedelta(freq.replace("h", "1h"))),
        "one more repeat": pd.concat([table, table[9:10]]),
    }[style]
    assert (remedied(table, f"{day}.*clocks went back")["load"] == 70).all()


def test_sales_that_share_their_hours_are_added_up_even_at_a_clock_change():
    table = local_load("UTC", "2021-10-31")
    assert (remedied(pd.concat([table, table]), "added up")["load"] == 140).all()
