"""Tables that would pass for an edge list, and are none: matrices, lists of neighbours, ids with blanks."""

from __future__ import annotations

import re
from typing import NamedTuple

from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.request import Request, shown
from nslpa_spark.io.sources.text import values
from nslpa_spark.io.sources.text.layout import Layout
from nslpa_spark.io.sources.text.rows import INTEGER, NUMBER

Table = list[list[str]]
_AS_EDGES = "For an edge in each row, pass --src 1 --dst 2"


class Grid(NamedTuple):
    """A table as a matrix, with the names of its rows and of its columns if it has them."""

    rows: list[str] | None
    columns: list[str] | None
    cells: Table

    @staticmethod
    def of(table: Table, header: bool | None = None) -> Grid:
        first, rest = table[0], table[1:]
        down, counted = [row[0] for row in rest], [[str(i + s) for i in range(len(first))] for s in (0, 1)]
        is_short = bool(rest) and len(first) == len(rest[0]) - 1
        has_corner = (not first[0] and all(first[1:] + down)) or (
            first[1:] == down and first == counted[0] and len(down) > 2
        )
        if header is None:
            is_counted = len(rest) == len(first) and first in counted
            header = is_short or has_corner or is_counted or not all(map(_is_entry, first[1:]))
            header = header or (not _is_entry(first[0]) and first[1:] == down)
        body = rest if header else table
        has_names = not all(_is_entry(row[0]) for row in body)
        has_names = has_names or (
            header and (is_short or has_corner or (first[1:] == down and not _is_entry(first[0])))
        )
        columns = first[has_names and not is_short :] if header else None
        return Grid([row[0] for row in body] if has_names else None, columns, [row[has_names:] for row in body])


def is_matrix(layout: Layout, is_all: bool) -> bool:
    """Whether it can be nothing else: its rows are named as its columns are, or it is a square of 0 and 1."""
    if (grid := _grid(layout)) is None:
        return False
    if grid.rows and grid.columns and len(grid.rows) > 1:
        return set(grid.rows) <= set(grid.columns) and len(set(grid.rows)) == len(grid.rows)
    is_square = is_all and len(grid.cells) == len(grid.cells[0]) > 2 and not layout.proven_header
    return is_square and all(_value(cell) in (0, 1) for row in grid.cells for cell in row)


def refuse_other_shapes(layout: Layout, is_all: bool, request: Request) -> None:
    """Raise if the sample has another likely reading than an edge in each row."""
    rows = [row for row in layout.rows if len(row) == len(layout.names)]
    if layout.proven_header or len(rows) < 2 or len(layout.names) < 2:
        return
    example = shown((layout.delimiter or " ").join(rows[0]))
    if (grid := _grid(layout)) and len(layout.names) > 2 + layout.headed and _may_be_matrix(grid.cells, is_all):
        raise request.refusal(
            f"it may be an adjacency matrix, with rows like {example}",
            f"If so, pass --input-format matrix. {_AS_EDGES}, or the names of those columns.",
        )
    if layout.headed and len(names.numbered(layout.names)) < len(layout.names):  # other than V1, V2, V3
        return
    if _has_lists(rows):
        raise request.refusal(
            f"it may hold a vertex and all its neighbours on each line, as in {example}",
            f"If so, pass --input-format adjlist. {_AS_EDGES}.",
        )
    rows = [row[:-1] for row in rows] if layout.attribute else rows
    if len(rows[0]) < 3 or request.named.get("weight") in ("3", layout.names[2]):
        return
    has_blanks = layout.delimiter == " " and not all(map(NUMBER.fullmatch, rows[0]))
    is_prose = (
        has_blanks and len(rows[0]) > 3 and all(re.fullmatch(r"[^\d\s]+", cell) for row in rows for cell in row[:4])
    )
    if is_prose or _has_more_ids(rows, is_all) or (layout.attribute and has_blanks):
        raise request.refusal(
            f"it may have ids beyond its first two columns, as in {example}",
            f"{_AS_EDGES}, or --src 1 --dst 3 if a relation stands between the ends. For a vertex and its neighbours, "
            "pass --input-format neighbours."
            + " If ids hold blanks, quote them, or put tabs between them."
            * has_blanks,
        )


def _is_entry(cell: str) -> bool:
    return not cell or cell.lower() in values.MISSING or bool(NUMBER.fullmatch(cell))


def _value(cell: str) -> float:
    return values.parsed(cell, ".") or values.parsed(cell, ",") or 0.0


def _grid(layout: Layout) -> Grid | None:
    """None unless it has only numbers, besides any names."""
    if not layout.rows or len(layout.names) < 3 or layout.attribute:
        return None
    rows = [row[: len(layout.names)] for row in layout.rows]
    grid = Grid.of([list(layout.names), *rows] if layout.headed else rows, layout.headed or None)
    is_even = bool(grid.cells) and len(set(map(len, grid.cells))) == 1
    return grid if is_even and all(_is_entry(cell) for row in grid.cells for cell in row) else None


def _may_be_matrix(table: Table, is_all: bool) -> bool:
    height, width = len(table), len(table[0])
    if width < 3 or height < 2:
        return False
    cells = [[_value(cell) for cell in row[:100]] for row in table[:100]]
    if height >= 3 and (height == width if is_all else width > 10):
        side = range(min(len(cells), len(cells[0])))
        is_symmetric = all(cells[i][j] == cells[j][i] for i in side for j in side)
        if is_symmetric or not any(cells[i][i] for i in side) or (is_all and width > 4):
            return True
    flat, ends = [cell for row in cells for cell in row], [row[:2] for row in cells]
    if height >= 3 and all(abs(cell) <= 1 for cell in flat):
        return True
    return width > 3 and 2 * flat.count(0) >= len(flat) and 4 * ends.count([0, 0]) >= len(ends)


def _has_lists(rows: Table) -> bool:
    """As `1: 2 3`, or with `2,3` in one cell."""
    if len({row[0] for row in rows}) < len(rows):
        return False
    several = sum(bool(re.fullmatch(r"\[.*\]|\d+(?:[,; ]+\d+)+", row[1])) for row in rows)
    return all(row[0].endswith(":") for row in rows) or (
        4 * several >= len(rows) and all(INTEGER.fullmatch(row[0]) for row in rows)
    )


def _has_more_ids(rows: Table, is_all: bool) -> bool:
    firsts, seconds, thirds = ({row[i] for row in rows} for i in range(3))
    is_one_each = len(firsts) == len(rows)
    if not all(map(_is_entry, thirds)):
        further = {row[2] for row in rows if row[2] not in row[:2]}
        known = further & (firsts | seconds)
        return len(known) > 1 and (2 * len(known) >= len(further) or (is_one_each and not is_all))
    if not any(map(_is_entry, seconds)):  # as `1 binds 2`
        return 2 * len(seconds) <= len(thirds) <= 2 * len(thirds & firsts) and 2 * len(thirds) > len(firsts)
    lists = [[cell for cell in row[1:] if cell.lower() not in ("", "-1", *values.MISSING)] for row in rows]
    cells = [cell for found in lists for cell in found]
    if (
        not is_one_each
        or len(rows) < 3
        or 2 * len(thirds) < len(seconds)
        or not all(map(INTEGER.fullmatch, [*cells, *firsts]))
    ):
        return False
    if any(len(set(found)) < len(found) for found in lists) or 10 * sum(row[0] in row[2:] for row in rows) > len(rows):
        return False
    if is_all:
        return 10 * sum(cell in firsts for cell in cells) >= 9 * len(cells)
    highest = [max((int(row[i]) for row in rows if INTEGER.fullmatch(row[i])), default=0) for i in range(3)]
    is_sorted = [int(row[0]) for row in rows] == sorted(map(int, firsts))
    return is_sorted and len(rows) > 100 and highest[1] / 4 <= highest[2] <= 4 * max(highest[:2])
