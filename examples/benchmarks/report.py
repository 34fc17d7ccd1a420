"""The tables in docs/benchmarks.md, which are the one record of results."""

import re
from pathlib import Path

from examples.benchmarks.options import Scores

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"


def cells(scores: Scores) -> dict[str, str]:
    return {name: _format(x) for name, x in scores.items()}


def record(part: str, row: str, scores: Scores) -> None:
    table = _read(part) | {row: cells(scores)}
    columns = list(dict.fromkeys(name for known in table.values() for name in known))
    lines = [["", *columns], ["---", *["---:"] * len(columns)]]
    lines += [[name, *(known.get(x, "") for x in columns)] for name, known in table.items()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    PAGE.write_text(
        _place(part).sub(lambda found: found[1] + text, PAGE.read_text("utf-8")), "utf-8"
    )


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
