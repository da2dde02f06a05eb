"""Guessing the delimiter from a sample of lines."""

from __future__ import annotations

import re
from collections import Counter

from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.request import Request, shown
from nslpa_spark.io.sources.text.rows import INTEGER, TUPLE, Grammar

NAMES = {
    "\x01": "Ctrl-A",
    "\t": "tab",
    ";": "semicolon",
    "|": "pipe",
    ",": "comma",
    " ": "space",
}  # rarest in an id first
TITLE_LINES = 20
_ONE_COLUMN = "\t"
_QUOTED = rf"(?<![^\s,;|]){Grammar(',').quoted}(?![^\s,;|])"


def guess_delimiter(lines: list[str], request: Request) -> str:
    """The delimiter of `lines`, which hold no comments. A header decides, then integer ids, then even rows."""
    lines = [line for line in lines if re.search(r'[^\s,;|"]', line)]
    if not lines:
        return ","
    if 2 * sum("\x01" in line for line in lines) > len(lines):
        return "\x01"
    if request.kind == "vertices" and _is_one_name(lines[0], request):
        return _ONE_COLUMN
    tables = {delimiter: [Grammar(delimiter).split(line) for line in lines] for delimiter in NAMES}
    marks = [d for d in NAMES if d != " " and any(_splits_header(row, request) for row in tables[d][:TITLE_LINES])]
    if marks:
        return max(marks, key=lambda d: _evenness(tables[d]))
    integers = {d: _integer_share(rows, len(request.roles)) for d, rows in tables.items()}
    if max(integers.values()) >= 0.5:
        return max(integers, key=integers.__getitem__)
    lines, example = [masked(line, False) for line in lines], lines[0]
    evenness = {d: _evenness([line.split(d) for line in lines]) for d in NAMES if d != " "}
    best = [d for d, share in evenness.items() if share == max(evenness.values()) and share >= 0.5]
    if "," in best and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines):
        decimals_only = len(best) > 1 or all(len(row) > 2 and "," not in row[0] + row[1] for row in tables[" "])
        best = [d for d in best if d != ","] if decimals_only and all(map(_ends_in_decimal, lines)) else best
    if len(best) > 1 and best[0] != "\t":
        raise request.refusal(
            f"both {NAMES[best[0]]} and {NAMES[best[1]]} could be the delimiter, as in {shown(example)}",
            "Choose with --delimiter.",
            f"Add a header that names {' and '.join(request.roles)}.",
        )
    if best:
        return best[0]
    if request.kind == "vertices":  # a list of names may hold spaces
        return " " if any(_splits_header(row, request) for row in tables[" "][:1]) else _ONE_COLUMN
    return " "


def has_tuples(lines: list[str]) -> bool:
    """Whether ids are written as Python's tuples, as NetworkX writes those of a grid."""
    found = (re.search(rf"(?<![^\s,;|]){TUPLE}(?![^\s,;|])", masked(line, False)) for line in lines)
    return 2 * sum(bool(one and re.match(r"\((?:-?[\d.]+|'.*'|np\..*|\(.*\)), ?", one[0])) for one in found) > len(
        lines
    )


def masked(text: str, tuples: bool) -> str:
    """With a word in place of each field that may hold delimiters."""
    return re.sub(f"{_QUOTED}|{TUPLE}" if tuples else _QUOTED, "text", text)


def _ends_in_decimal(line: str) -> bool:
    return "," not in line or bool(re.search(r'[\s;|]"?[+-]?[\d.]*\d,\d', line))


def _is_one_name(line: str, request: Request) -> bool:
    return not re.search(r"[\t,;|]", line) and names.is_header([line.strip(' "')], request)


def _splits_header(row: list[str], request: Request) -> bool:
    return len(row) > 1 and names.is_header(row, request)


def _integer_share(rows: list[list[str]], ids: int) -> float:
    return sum(len(row) > 1 and all(map(INTEGER.fullmatch, row[:ids])) for row in rows) / len(rows)


def _evenness(rows: list[list[str]]) -> float:
    """The share of rows that have the commonest number of fields above one."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0) / len(rows)
