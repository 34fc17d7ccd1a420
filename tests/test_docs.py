"""The code in the README, the manual and the examples runs."""

import re
import runpy
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skdelta import TPALSTMForecaster
from skdelta.forecasting.settings import defaults
from skdelta.networks.time_llm.tiny_backbones import tiny_backbone
from tests.helpers import noise
from tests.helpers.pages import CHECKS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES
}

# The example of partitions runs on the cluster of its own tests.
SCRIPTS = [x for x in sorted(ROOT.glob("examples/*.py")) if x.stem != "partitions"]


@pytest.fixture(autouse=True)
def briefly(tmp_path, monkeypatch):
    usual = defaults.max_steps
    monkeypatch.setattr(defaults, "max_steps", lambda *given: min(usual(*given), 10))
    family = replace(TPALSTMForecaster._family, adaptation_steps=2)  # the tuning page's grid
    monkeypatch.setattr(TPALSTMForecaster, "_family", family)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # other processes would train in full
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [x for x in PAGES if CODE[x] and x.stem != "reference"], ids=lambda x: x.name
)
@pytest.mark.slow
def test_a_page_does_what_it_says(page):
    Path("page.py").write_text("\n".join(CODE[page]), "utf-8")
    CHECKS[page.stem](SimpleNamespace(**runpy.run_path("page.py", run_name="page")))


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda x: x.name)
@pytest.mark.slow
def test_an_example_prints_and_saves_what_it_says(script, capsys, tmp_path_factory):
    if script.stem in ("demand_planning", "plan"):  # on made-up data of the real file's layout
        ids, days = ["B1_1", "B1_2", "B2_1", "B2_2"], pd.date_range("2020", periods=200)
        rows = pd.MultiIndex.from_product([ids, days], names=["id", "time"]).to_frame()
        rows["promo"] = (noise(800) > 1).astype(int)
        rows["y"] = np.random.default_rng(0).poisson(5 + 9 * rows["promo"])
        if script.stem == "plan":
            weeks = days[0] + 7 * (rows.pop("time") - days[0])
            rows = rows.rename(columns={"y": "units"}).assign(week=weeks)
            rows[["brand", "store"]] = rows.pop("id").str.split("_", expand=True)
        sys.argv.append(tmp_path_factory.mktemp("data") / "sales.csv")
        rows.to_csv(sys.argv[-1], index=False)
    if script.stem == "compare_papers":  # with a language model that needs no download
        sys.argv.append(tiny_backbone("bert"))
    names = runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert len(re.findall(r"\d+", printed)) >= 3
    assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE)
    assert {x.name for x in Path().iterdir()} == set(
        re.findall(r"\w+\.(?:png|joblib|csv)", names["__doc__"].splitlines()[0])
    )
