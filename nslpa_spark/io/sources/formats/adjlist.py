"""Adjacency lists: on each line a vertex, and then any number of its neighbours."""

from __future__ import annotations

import re
from dataclasses import replace

from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.format import Format
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.text.delimiter import NAMES, has_tuples, masked
from nslpa_spark.io.sources.text.layout import SAMPLE_ROWS, Layout
from nslpa_spark.io.sources.text.lists import as_lists, read_lists
from nslpa_spark.io.sources.text.parts import sniff_parts
from nslpa_spark.io.sources.text.rows import Grammar
from nslpa_spark.io.sources.text.sniff import comment_pattern, opening

_TITLE = "adjacency lists"
_INTEGERS = r'[\s"]*-?\d+[\s"]*:?[-\d\s,;|"\[\]]*'


def _read(files: Files, request: Request) -> Reading:
    return read_lists(files, *sniff_parts(files, sniff, request), request)


def sniff(text: str, request: Request) -> Layout:
    markers, delimiter, above, lines = opening(text, request)
    comment = comment_pattern(markers, True, False, request)
    body = [line for line in lines if not re.match(comment or "$^", line)][:SAMPLE_ROWS]
    are_integers = 2 * sum(bool(re.fullmatch(_INTEGERS, line)) for line in body) > len(body)
    is_headed = (
        are_integers and not re.search(r"(?<!\w)\d", body[0])
        if request.options.header is None
        else request.options.header
    )
    header, body = (body[:1], body[1:]) if is_headed else ([], body)
    if header and header[0][0] in ",;\t":
        raise request.refusal("its first column has no name, so it may number the rows. Save it without that column")
    if not body:
        return Layout(_TITLE)
    if data := next((line for line in body if re.search(r"\s\{('.*)?\}\s*$", line)), None):
        raise request.refusal(f"{shown(data)} has attributes, which adjacency lists cannot. Save it as an edge list")
    layout = Layout(
        _TITLE,
        preamble=(*above, *header),
        proven_header=header[0] if header else None,
        lines_above=len(above) + lines.index(body[0]),
        markers=markers,
        comment=comment,
        tuples=has_tuples(body),
    )
    has_colons = all(re.match(r"[^:]+:(\s|$)", line) for line in body)
    if delimiter is None and are_integers:
        layout = replace(layout, delimiter=" ", rewrite=(r'^[\s"]*(-?\d+)[\s"]*:|[,;|"\[\]]', r"\1 "))
    elif delimiter is None and not has_colons and (mark := _before_a_list(body, layout.tuples)):
        inner = rf"""^([^{mark}]*)[{mark}]"?\[?'?|'?[,;|] ?'?|'?\]?"?$"""
        layout = replace(layout, delimiter="\t", rewrite=(inner, "\\1\t"))
    else:
        layout = replace(layout, delimiter=delimiter or _delimiter(body, layout.tuples, request))
        if has_colons:
            layout = replace(layout, rewrite=(r"^([^:]+):", rf"\1{layout.delimiter}"))
    rows = [row for line in body if (row := layout.split(line))]
    vertices = {row[0] for row in rows}
    if odd := next((row[0] for row in rows if len(row) == 1 and vertices & set(row[0].split("\xa0")[1:])), None):
        raise request.refusal(f"no-break spaces part the ids in {shown(odd)}. Put blanks there")
    return as_lists(layout, rows, (0,), ())


def _before_a_list(lines: list[str], tuples: bool) -> str | None:
    """The delimiter, if a line has two fields, and the second is a list such as `b,c` or `['b', 'c']`."""
    for mark in () if tuples else ("\t", ";", ","):
        rows = [Grammar(mark).split(line) for line in lines]
        is_plain = all(len(row) <= 2 and not re.search(r"[,;|]", row[0]) for row in rows)
        if is_plain and any(re.search(r"[,;|]|^\[", cell) for row in rows for cell in row[1:]):
            return mark
    return None


def _delimiter(lines: list[str], tuples: bool, request: Request) -> str:
    text = masked("\n".join(re.sub(r"^[^:]+:\s", "", line) for line in lines), tuples)
    marks = [mark for mark in NAMES if mark != " " and mark in text]
    if len(marks) > 1:
        raise request.refusal(
            f"both {NAMES[marks[0]]} and {NAMES[marks[1]]} could be the delimiter", "Choose with --delimiter."
        )

    def known(delimiter: str) -> int:
        """The neighbours that have a line of their own."""
        rows = [Grammar(delimiter, tuples=tuples).split(line) for line in lines]
        return len({row[0] for row in rows if row} & {cell for row in rows for cell in row[1:]})

    return max([*marks, " "], key=known) if marks != ["\t"] else "\t"


FORMAT = Format(
    _TITLE,
    _read,
    ("adjlist",),
    opening=r"#[^\r\n]*[\r\n]+# GMT \w{3} \w{3} ",  # NetworkX's
    options=("delimiter", "header", "encoding", "skip_rows", "comment"),
    is_tabular=True,
)
