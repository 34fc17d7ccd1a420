"""The code in the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from skdelta.engine import defaults
from skdelta.networks.time_llm.tiny_backbones import tiny_backbone

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


@pytest.fixture(autouse=True)
def briefly(tmp_path, monkeypatch):
    monkeypatch.setattr(defaults, "max_steps", lambda *_: 10)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # other processes would train in full
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda x: x.name)
def test_a_page_runs(page):
    Path("gpt2").symlink_to(tiny_backbone("gpt2", 32))  # a folder in place of a hub name
    Path("page.py").write_text("\n".join(CODE[page]))
    assert "model" in runpy.run_path("page.py", run_name="page") or "tokenizer" in page.name


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda x: x.name)
def test_an_example_prints_and_saves_what_it_says(script, capsys):
    names = runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
    assert [x.name for x in Path().iterdir()] == re.findall(
        r"\w+\.(?:png|joblib)", names["__doc__"]
    )
