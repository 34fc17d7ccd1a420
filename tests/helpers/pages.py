"""Check that each page's code gives what its text says. A check gets the page's variables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close


def readme(page):
    assert list(page.plan) == ["Period", "median", "mean", "lower_80", "upper_80"]
    assert str(page.plan["Period"][page.plan["median"].idxmax()]) in ("1961-07", "1961-08")
    assert Path("forecast.png").stat().st_size > 10_000


def planning(page):
    plan = pd.read_csv("plan.csv", parse_dates=["date"])
    assert list(plan) == ["store", "item", "date", "median", "mean", "lower_80", "upper_80"]
    assert (len(plan), plan["date"].min()) == (56, pd.Timestamp("2024-07-19"))
    assert_close(plan["mean"].groupby(plan["date"].dt.weekday == 5).mean(), [3, 9], 1)


def covariates(page):
    assert_close(page.july, np.where(page.july.index == "2024-07-04", 40, 100), 4)
    np.testing.assert_allclose(page.planned, page.units[400:], rtol=0.12)
    np.testing.assert_allclose(page.cheaper, 150 * (1 + 0.5 * page.X["offer"][400:]), rtol=0.06)
    assert list(page.parts) == ["level", "season", "price", "offer", "rest"]
    assert_close(page.parts.sum(axis=1), page.planned)
    assert page.economy.effects_["estimate"].item() < -1
    assert page.economy.predict(X=page.scenario)["2009Q1"] < -2


def totals(page):
    months, total = page.scripts.predict_table(), page.scripts.predict_table(freq="horizon")
    assert months["median"].sum() < total["mean"].item()
    assert months["upper_80"].sum() > total["upper_80"].item()
    assert page.means["units"].mean() == pytest.approx(0.3, abs=0.04)
    assert (page.model.predict() == 0).mean(axis=None) > 0.95
    assert_close(page.by_depot["mean"], 9, 2)
    assert (page.overall["lower_95"] < 18).all() and (page.overall["upper_95"] > 18).all()
    assert_close(page.quarters["mean"], 27, 6)
    assert 20 <= page.enough <= 55
    demand = np.random.default_rng(1).poisson(1.8, (1000, 60))
    assert (demand <= page.stock.to_numpy()).mean() == pytest.approx(0.95, abs=0.04)


def tuning(page):
    assert page.result.summary["MASE"].idxmin() == "model"
    assert page.search.cv_results_.filter(like="mean_test").nunique().item() == 4
    assert page.own.cv_results_.filter(like="mean_test").nunique().item() == 4


def alerts(page):
    assert page.spikes["peak"].tolist() == page.sample.index[page.sample["label"] == 1].tolist()
    (alert,) = page.alerts.itertuples()
    assert [str(x)[:13] for x in (alert.start, alert.end)] == ["2024-03-28 09", "2024-03-28 14"]
    assert alert.value - alert.expected == pytest.approx(-70, abs=15)


def saving(page):
    assert page.forecast["Period"].astype(str).tolist() == ["1961-01", "1961-02", "1961-03"]
    assert_close(page.joblib.load("model.joblib").predict(), page.forecast["median"])


def scaling(page):
    assert min(x.history_["step"].max() for x in (page.model, page.resumable)) > 10
    assert not Path("fit.checkpoint").exists()


def choosing(page):
    assert page.scores["MASE"].nunique() == 3
    assert (page.scores["MASE"] < 1).all()


def models(page):
    assert page.model.set_params(max_steps=1).fit(pd.Series([1.0, 2, 4]), fh=1).weights_ is None


def architecture(page):
    assert page.model.predict_interval().shape == (3, 2)
    assert len(page.model.history_) > 1


_PAGES = planning, covariates, totals, tuning, alerts, saving, scaling, choosing, models
CHECKS = {check.__name__: check for check in (*_PAGES, architecture)} | {"README": readme}
