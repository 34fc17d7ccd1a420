"""Write results into the tables of docs/benchmarks.md, which are the only record of them."""

import re
from pathlib import Path

from examples.benchmarks.options import Scores

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"


def cells(scores: Scores) -> dict[str, str]:
    return {name: _format(x) for name, x in scores.items()}


def record(part: str, row: str, scores: Scores) -> None:
    """Add or replace one row of a part's table on the page."""
    table = _read(part) | {row: cells(scores)}
    columns = list(dict.fromkeys(name for row_cells in table.values() for name in row_cells))
    lines = [["", *columns], ["---", *["---:"] * len(columns)]]
    lines += [[name, *(row_cells.get(x, "") for x in columns)] for name, row_cells in table.items()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    page = _table_pattern(part).sub(lambda match: match[1] + text, PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")


def _table_pattern(part: str) -> re.Pattern[str]:
    """Match the comment that marks a part's table, and then that table."""
    return re.compile(rf"(<!-- {part} -->\n\n)((?:\|.*\n)*)")


def _read(part: str) -> dict[str, dict[str, str]]:
    """Return the cells of a part's table, by row and column."""
    match = _table_pattern(part).search(PAGE.read_text("utf-8"))
    if not match:
        raise ValueError(f"{PAGE} has no table marked <!-- {part} -->.")
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in match[2].splitlines()]
    return {
        line[0]: {name: cell for name, cell in zip(lines[0][1:], line[1:], strict=True) if cell}
        for line in lines[2:]
    }


def _format(number: float) -> str:
    if isinstance(number, int) or abs(number) >= 100:
        return f"{number:,.0f}"
    if abs(number) >= 2:
        return f"{number:.2f}"
    return f"{number:.3f}" if abs(number) >= 0.1 else f"{number:.4f}"
