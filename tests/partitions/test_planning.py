"""``forecast_partitions`` is compared with ``split_table``, ``fit`` and ``predict_table``."""

import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

from examples import partitions as example
from skdelta import DeltaProductForecaster, forecast_partitions, split_table
from skdelta.partitions.planner import Planner
from tests.partitions.retailer import COLUMNS, HORIZON, till_export

pytestmark = pytest.mark.filterwarnings("ignore:The plan leaves out:UserWarning")
VALUES = ["median", "mean", "lower_80", "upper_80"]
SHOPS = {"time": "day", "target": "units", "series": "shop", "absent": "missing"}


def untrained(**parameters):
    return DeltaProductForecaster(max_steps=0, random_state=0, **parameters)


def in_order(plan):
    return plan.sort_values(list(plan.columns.drop(VALUES)), ignore_index=True)


def in_one_process(model, table, fh, request=None, **options):
    y, X = split_table(table, **options)
    return in_order(model.clone().fit(y, X, fh).predict_table(X=X, **request or {}))


def in_partitions(model, table, fh, n_partitions=4, **options):
    """Shuffle the rows, so that every series is spread over all partitions."""
    shuffled = table.sample(frac=1, random_state=n_partitions, ignore_index=True)
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_pandas(shuffled, npartitions=n_partitions)
        return in_order(forecast_partitions(model, table, fh=fh, **options).compute())


def assert_same_rows(plan, expected):
    labels = list(expected.columns.drop(VALUES))
    assert list(plan) == list(expected)
    assert plan[labels].to_numpy().tolist() == expected[labels].to_numpy().tolist()


def difference(plan, expected):
    """Add up the absolute differences of all rows, as a share of each column's total."""
    assert_same_rows(plan, expected)
    return (plan[VALUES] - expected[VALUES]).abs().sum() / expected[VALUES].abs().sum()


def shops(n_shops, days, seed=0):
    table = pd.MultiIndex.from_product([range(n_shops), days], names=["shop", "day"]).to_frame()
    noise = np.random.default_rng(seed).normal(size=len(table))
    return table.assign(units=100 + 5 * table["shop"] + noise).reset_index(drop=True)


@pytest.mark.slow
def test_a_cluster_gives_the_plan_of_one_process(tmp_path):
    table, model = till_export(n_stores=4, n_items=25, n_days=250), untrained(holidays="US")
    (export := tmp_path / "export").mkdir()
    for month, rows in table.groupby(table["date"].dt.to_period("M")):
        rows.astype({"store": "category", "aisle": "category"}).to_parquet(export / f"{month}.pq")
    (sales := tmp_path / "sales").mkdir()
    example.write_sales(sales, n_shops=4)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        options = {**COLUMNS, "absent": "zero", "fh": HORIZON, "sample_size": 12_000}
        with pytest.warns(UserWarning, match="seem to have ended"):
            lazy = forecast_partitions(model, dd.read_parquet(export), **options)
        assert lazy.npartitions >= 4
        plan = in_order(lazy.compute())
        example.write_plan(sales, tmp_path / "plan")

    expected = in_one_process(model, table, HORIZON, **COLUMNS, absent="zero")
    assert plan.dtypes.to_dict() == lazy.dtypes.to_dict()
    assert difference(plan, expected).max() < 0.02
    is_slow = expected["mean"] < 1
    assert plan["mean"][is_slow].sum() == pytest.approx(expected["mean"][is_slow].sum(), rel=0.02)
    assert not model.is_fitted
    assert pd.read_parquet(tmp_path / "plan").shape == (4 * 7, 6)


def test_a_table_that_fits_in_the_sample_gets_the_very_plan_of_one_process():
    table, options = till_export(3, 5, n_days=130, seed=1), {**COLUMNS, "absent": "zero"}
    expected = in_one_process(untrained(), table, HORIZON, **options)
    assert difference(in_partitions(untrained(), table, HORIZON, **options), expected).max() < 1e-4


@pytest.mark.slow
def test_the_order_of_rows_and_the_number_of_files_do_not_matter():
    table = till_export(3, 8, n_days=130, seed=2).query("item != 2")
    options = {**COLUMNS, "absent": "zero", "sample_size": 1000}
    plans = [in_partitions(untrained(), table, HORIZON, n, **options) for n in (2, 9)]
    assert difference(*plans).max() < 1e-4


@pytest.mark.slow
def test_dates_are_read_as_in_the_whole_table():
    """Few shops show that the day comes first, open on Saturdays, or have the latest rows."""
    table = shops(12, pd.date_range("2024-01-01", "2024-03-12"))
    is_open = table["day"].dt.weekday < np.where(table["shop"] < 3, 6, 5)
    is_late = (table["shop"] > 7) & (table["day"] > "2024-03-07")
    is_young = (table["shop"] == 11) & (table["day"] < "2024-03-01")
    table = table[is_open & ~is_late & ~is_young]
    table = table.assign(day=table["day"].dt.strftime("%d/%m/%Y"))
    plan = in_partitions(untrained(), table, 6, 12, **SHOPS, sample_size=100)
    assert difference(plan, in_one_process(untrained(), table, 6, **SHOPS)).max() < 0.02
    assert (plan.groupby("shop")["day"].min() == "2024-03-13").all()


@pytest.mark.slow
def test_a_partition_of_ended_or_late_series_keeps_the_period_of_the_table():
    table = shops(30, pd.date_range("2024-01-01", periods=80))
    table["region"] = table["shop"] // 6
    n_days = np.array([80, 80, 80, 77, 40])[table["region"]]
    table = table[table.groupby("shop").cumcount() < n_days]
    request = {"by": "region", "freq": "W"}
    plan = in_partitions(untrained(), table, 11, 5, **SHOPS, **request, sample_size=200)
    assert difference(plan, in_one_process(untrained(), table, 11, request, **SHOPS)).max() < 0.02
    assert set(plan["region"]) == {0, 1, 2, 3}


@pytest.mark.slow
def test_totals_include_new_items_and_go_by_a_column_that_the_future_leaves_blank():
    table, options = till_export(3, 6, n_days=130, seed=3), {**COLUMNS, "absent": "zero"}
    table.loc[table["units"].isna() & (table["item"] > 2), "aisle"] = None
    expected = in_one_process(untrained(), table, HORIZON, {"by": ["aisle"]}, **options)
    plan = in_partitions(untrained(), table, HORIZON, **options, by=["aisle"])
    assert difference(plan, expected)["mean"] < 1e-4


def test_several_targets_stock_outs_and_a_new_item_with_no_covariates():
    table = shops(5, pd.date_range("2022-01-01", periods=31, freq="MS"))
    month = table.pop("day").dt
    table = table.assign(year=month.year, month=month.month, visits=2 * table["units"])
    table["is_out"] = table.index % 17 == 3
    is_future = table.index % 31 == 30
    table.loc[is_future, ["units", "visits", "is_out"]] = np.nan, np.nan, False
    table = table[is_future == (table["shop"] == 4)]
    options = {**SHOPS, "time": ["year", "month"], "target": ["units", "visits"]}
    options["stock_out"] = "is_out"
    plan = in_partitions(untrained(), table, 1, **options)
    assert difference(plan, in_one_process(untrained(), table, 1, **options)).max() < 1e-4
    assert len(plan) == 5 * 2


def test_a_total_that_no_worker_could_hold_is_refused():
    table = shops(40, pd.date_range("2024-01-01", periods=30))
    with pytest.raises(ValueError, match="1,200 rows in all.*add up the plan's 'mean'"):
        in_partitions(untrained(), table, 3, 8, **SHOPS, by=[], sample_size=100)
    with pytest.raises(ValueError, match="changes within a series"):
        in_partitions(untrained(), table.assign(row=table.index), 3, **SHOPS, by="row")


def test_what_a_worker_holds_does_not_grow_with_the_table(monkeypatch):
    held = []

    def note_sizes(planner, rows, empty_plan):
        held[-1].append((len(rows), len(planner.saved_forecaster), len(planner.calendar_rows)))
        return empty_plan

    monkeypatch.setattr(Planner, "plan", note_sizes)
    for n_files in (2, 10):
        held.append([])
        table = shops(20 * n_files, pd.date_range("2024-01-01", periods=30))
        in_partitions(untrained(), table, 3, n_files, **SHOPS, sample_size=300)
        assert sum(sizes[0] for sizes in held[-1]) == len(table)
    assert (np.max(held[1], axis=0) < 1.1 * np.max(held[0], axis=0)).all()


@pytest.mark.slow
def test_dask_is_imported_only_by_the_call():
    code = (
        "import sys; sys.modules['dask'] = None; import skdelta; "
        "skdelta.forecast_partitions(None, None, time='t', target='y', series='s', fh=1)"
    )
    stderr = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install 'skdelta[dask]'" in stderr
