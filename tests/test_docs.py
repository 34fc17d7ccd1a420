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

from docs import refresh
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
def brief_training(tmp_path, monkeypatch):
    """Cap every fit at a few steps, and run in an empty folder."""
    usual = defaults.max_steps
    monkeypatch.setattr(defaults, "max_steps", lambda *arguments: min(usual(*arguments), 10))
    family = replace(TPALSTMForecaster._family, adaptation_steps=2)  # For the tuning page's grid.
    monkeypatch.setattr(TPALSTMForecaster, "_family", family)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # Other processes would train in full.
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
    shown_pictures = set(re.findall(r"images/(\w+\.png)", page.read_text("utf-8")))
    assert shown_pictures == {path.name for path in Path().glob("*.png")}


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_a_block_shows_output_exactly_if_it_prints(page):
    for _, code, output in refresh.CODE_AND_OUTPUT.findall(page.read_text("utf-8")):
        assert ("print(" in code) == (len(output.strip().splitlines()) > 2), code


def test_refreshing_a_page_replaces_its_outputs_and_pictures(tmp_path):
    saves = "import matplotlib.pyplot as plt\nplt.figure().savefig('a.png')\nanswer = 6 * 7"
    template = (
        f"```python\n{saves}\n```\n\n```python\nprint(answer)\n```\n\n```text\n%s\n```\n\n"
        "![A picture](images/a.png)\n\n```text\na formula\n```\n"
    )
    page = tmp_path / "page.md"
    page.write_text(template % "stale")
    refresh.refresh(page, images=tmp_path)
    assert page.read_text() == template % "42"
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
            assert anchor in anchors, f"{path}#{anchor}"


def test_the_architecture_page_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", text)
    assert len(paths) > 30
    assert [x for x in paths if not ((ROOT / "skdelta" / x).exists() or (ROOT / x).exists())] == []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda x: x.name)
@pytest.mark.slow
def test_an_example_prints_and_saves_what_it_says(script, capsys, tmp_path_factory):
    if script.stem in ("demand_planning", "plan"):  # They get made-up data in the real layout.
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
    if script.stem == "compare_papers":  # It gets a language model that needs no download.
        sys.argv.append(tiny_backbone("bert"))
    names = runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert len(re.findall(r"\d+", printed)) >= 3
    assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE)
    assert {x.name for x in Path().iterdir()} == set(
        re.findall(r"\w+\.(?:png|joblib|csv)", names["__doc__"].splitlines()[0])
    )
