"""Make the manual's printed outputs and pictures again, by running the code on its pages.

    python docs/refresh.py [PAGE.md ...]

A ``text`` block that directly follows a ``python`` block gets what that code prints. A picture that
a page's code saves is copied to ``docs/images/``, if the page shows one of that name. With no
argument, every page is run, which takes a few minutes.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

from skdelta.pretraining import families
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task

DOCS = Path(__file__).absolute().parent
CODE_AND_OUTPUT = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
_FAMILIES = "economic market activity weather demand flow machine autoregressive textbook"


def refresh(page: Path, images: Path = DOCS / "images") -> None:
    """Run a page's code in an empty folder, and store the outputs and pictures that it shows."""
    text = page.read_text("utf-8")
    pictures = re.findall(r"images/(\w+\.png)", text)
    if not pictures and not any(output for *_, output in CODE_AND_OUTPUT.findall(text)):
        return
    namespace = {"__name__": "page"}

    def with_new_output(match: re.Match[str]) -> str:
        block, code, old_output = match.groups()
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{block}\n```text\n{lines}```\n" if old_output else block

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = CODE_AND_OUTPUT.sub(with_new_output, text)
        if "prior.png" in pictures:
            _draw_prior()
        for name in pictures:
            # A palette of 64 colours makes the file about a quarter of the size.
            picture = Image.open(name).convert("RGB")
            picture.quantize(64, Image.Quantize.MAXCOVERAGE).save(images / name, optimize=True)
    plt.close("all")
    page.write_text(text, "utf-8")


def _draw_prior() -> None:
    """Draw one daily series of each family, for the page on pretraining."""
    task = Task("daily", period=7, sp=7, year=365.25, history=200, horizon=1)
    figure, axes = plt.subplots(3, 3, figsize=(9, 4), layout="constrained")
    for name, axis in zip(_FAMILIES.split(), axes.ravel(), strict=True):
        values = getattr(families, name)(Parts(np.random.default_rng(1), 1, 200), task)
        axis.plot(values[0], lw=0.8)
        axis.set(title=name, xticks=[], yticks=[])
    figure.savefig("prior.png")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["savefig.dpi"] = 80
    pd.set_option("display.width", 100, "display.max_columns", None)
    pages = [Path(name).absolute() for name in sys.argv[1:]]
    for page in pages or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        print(page.name, flush=True)
        refresh(page)
