"""The quick ways of copying rows agree with looking each row up."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from skdelta.frames import schema as schema_module
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from tests.helpers import panel


def random_panel(rng, n_series, n_columns):
    starts = rng.integers(-5, 9, n_series)
    drawn = Panel.blank(starts, starts + rng.integers(1, 9, n_series), n_columns, n_columns - 1)
    for array in (drawn.values, drawn.covariates):
        array[:] = np.where(rng.random(array.shape) < 0.2, np.nan, rng.random(array.shape))
    return drawn


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3))
def test_crop_select_and_lay(seed, n_series, n_columns):
    rng = np.random.default_rng(seed)
    first, second = (random_panel(rng, n_series, n_columns) for _ in range(2))
    looked_up = np.hstack(first.take(*second.coordinates()))
    cropped = first.crop(second.starts, second.stops)
    np.testing.assert_array_equal(np.hstack([cropped.values, cropped.covariates]), looked_up)

    expected = np.where(
        np.isnan(looked_up), np.hstack([second.values, second.covariates]), looked_up
    )
    second.write_observed(first)
    np.testing.assert_array_equal(np.hstack([second.values, second.covariates]), expected)

    order = rng.permutation(n_series)
    latest = first.select(order, 3)
    places, ticks = latest.coordinates()
    np.testing.assert_array_equal(latest.lengths, first.lengths[order].clip(max=3))
    np.testing.assert_array_equal(latest.values, first.take(order[places], ticks)[0])


def test_a_table_is_read_the_same_in_parts(monkeypatch):
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-01", periods=30)
    table = panel([pd.Series(rng.random(30), days, name="y")[n:] for n in (0, 11, 4, 20)])
    table = table.assign(price=rng.random(len(table)), aisle=rng.choice(["a", "b"], len(table)))
    y, X = table[["y"]][table.index.get_level_values(1) < days[26]], table.drop(columns="y")
    schema, results = Schema.describe(y, X, []), []
    for n_rows in (10**6, 7):
        monkeypatch.setattr(schema_module, "ROWS_AT_ONCE", n_rows)
        monkeypatch.setattr("skdelta.frames.panel.ROWS_AT_ONCE", n_rows)
        read = schema.read(y, X)
        longer = schema.extend(read, X, Rows(np.arange(4), read.stops + 3), 0)
        results.append(np.hstack([longer.values, longer.covariates]))
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(results[0][:, 1], table["price"])
