"""Rows as Markdown and as CSV."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.plan import Row

LONGEST_CELL = 70  # characters; the CSV keeps the whole of a long status
FORMATS = {"f": ".12g", "f*": ".12g"} | dict.fromkeys(
    ("gap", "excess", "violation", "worst violation", "difference"), ".1e"
)


def number(row: Row, column: str) -> float:
    """A failed run lacks some columns."""
    return row.get(column, math.nan)


def grouped(rows: list[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(column) for column in columns), []).append(row)
    return groups


def cell(row: Row, column: str) -> str:
    value = row.get(column, math.nan)
    if value is None or isinstance(value, dict):
        return ", ".join(f"{name} {count}" for name, count in (value or {}).items()) or "–"
    if isinstance(value, float):
        usual = ".0f" if abs(value) >= 100 else ".3g"
        return "–" if math.isnan(value) else format(value, FORMATS.get(column, usual))
    return " ".join(str(value).split())[:LONGEST_CELL].replace("|", r"\|")


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def markdown(rows: list[Row], columns: Sequence[str] = ()) -> str:
    columns = columns or _columns(rows)
    lines = [columns, ["---"] * len(columns), *([cell(row, column) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def noted_table(note: str, rows: list[Row]) -> str:
    return f"{note}\n\n{markdown(rows)}"


def write_csv(path: Path, heading: list[str], rows: list[Row]) -> None:
    """The heading goes in lines that start with #. The file is replaced whole, so it is never cut."""
    draft = path.with_suffix(".part")
    with draft.open("w", newline="", encoding="utf-8") as file:
        file.writelines(f"# {line}\n" for line in heading)
        writer = csv.DictWriter(file, _columns(rows), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(path)
