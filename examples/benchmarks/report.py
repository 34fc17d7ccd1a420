"""The tables in docs/benchmarks.md, which are the one record of results, and their plot."""

import re
from pathlib import Path

import pandas as pd

from examples.benchmarks.options import Scores

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
_PEERS = "seasonal naive", "AutoETS", "LightGBM", "NHITS", "PatchTST"


def cells(scores: Scores) -> dict[str, str]:
    return {name: _format(x) for name, x in scores.items()}


def has_table(part: str) -> bool:
    return _place(part).search(PAGE.read_text("utf-8")) is not None


def record(part: str, row: str, scores: Scores) -> None:
    # A new measurement takes the place of one that was marked as due.
    table = {row if name == f"{row} †" else name: x for name, x in _read(part).items()}
    table[row] = cells(scores)
    columns = list(dict.fromkeys(name for known in table.values() for name in known))
    lines = [["", *columns], ["---", *["---:"] * len(columns)]]
    lines += [[name, *(known.get(x, "") for x in columns)] for name, known in table.items()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    PAGE.write_text(
        _place(part).sub(lambda found: found[1] + text, PAGE.read_text("utf-8")), "utf-8"
    )


def plot(parts: dict[str, tuple[str, str]]) -> None:
    """Accuracy against fit time. ``parts`` gives each table's title and error column."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator

    figure, axes = plt.subplots(1, len(parts), figsize=(12, 4.2), layout="constrained")
    looks: dict[str, dict[str, object]] = {}
    for axis, (part, (title, error)) in zip(axes, parts.items(), strict=True):
        table = (
            pd.DataFrame(_read(part))
            .T.reindex(columns=["fit, s", error])
            .replace(",", "", regex=True)
        )
        for row, (seconds, score) in table.astype(float).iterrows():
            row = row.removesuffix(" †")
            if row == _PEERS[0]:
                axis.axhline(score, color="gray", linestyle=":", label=row)
            elif "=" not in row and row != "head alone":
                look = {"color": f"C{len(looks)}", "marker": "x" if row in _PEERS else "o"}
                axis.scatter(seconds, score, s=60, label=row, **looks.setdefault(row, look))
        axis.set(title=title, xlabel="fit time, seconds", ylabel=error, xscale="log")
        axis.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axis.minorticks_off()
    fullest = max((axis.get_legend_handles_labels() for axis in axes), key=lambda x: len(x[1]))
    figure.legend(*fullest, loc="outside lower center", ncols=5)
    figure.savefig(PAGE.with_name("accuracy.png"), dpi=90)


def _place(part: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- {part} -->\n\n)((?:\|.*\n)*)")


def _read(part: str) -> dict[str, dict[str, str]]:
    if not (found := _place(part).search(PAGE.read_text("utf-8"))):
        raise ValueError(f"{PAGE} has no table marked <!-- {part} -->.")
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in found[2].splitlines()]
    return {
        line[0]: {name: cell for name, cell in zip(lines[0][1:], line[1:], strict=True) if cell}
        for line in lines[2:]
    }


def _format(number: float) -> str:
    if isinstance(number, int) or abs(number) >= 100:
        return f"{number:,.0f}"
    return f"{number:.{2 if abs(number) >= 2 else 3 if abs(number) >= 0.1 else 4}f}"
