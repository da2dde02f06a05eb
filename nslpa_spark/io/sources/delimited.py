"""The layout of delimited text: its comments, titles, header and columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.delimiter import NAMES, TITLE_LINES, guess_delimiter
from nslpa_spark.io.sources.header import looks_like_header
from nslpa_spark.io.sources.layout import SAMPLE_ROWS, Layout
from nslpa_spark.io.sources.request import Request, shown
from nslpa_spark.io.sources.rows import ATTRIBUTES, INTEGER, Grammar, filled
from nslpa_spark.io.sources.sample import LINE_END

PROSE = r"^[ \t]*[#%](?:[\s#%=*-]|$)"  # a marker that is not glued to a word, as it is in a hashtag


def sniff_delimited(text: str, request: Request) -> Layout:
    """The layout of a delimited file that starts with `text`."""
    options = request.options
    markers = {None: "#%", "none": ""}.get(options.comment, options.comment or "")
    skip = options.skip_rows or 0
    delimiter = options.separator
    if hint := re.match(r'"?sep=([^\r\n"])"?[\r\n]', text):  # Excel's way to state a delimiter
        skip, delimiter = max(skip, 1), delimiter or hint[1]
    lines = LINE_END.split(text)
    skipped, lines = lines[:skip], [line for line in lines[skip:] if line.strip()]
    plain = [line for line in lines if not _marked(line, markers)]
    voters = (plain or [line for line in lines if not re.match(PROSE, line)])[:SAMPLE_ROWS]
    attributes = bool(voters) and all(re.match(rf"\S+ \S+{ATTRIBUTES}", line) for line in voters)
    grammar = Grammar(delimiter or (" " if attributes else guess_delimiter(voters, request)))
    records = grammar.records("\n".join(lines))
    layout = Layout(
        f"{NAMES.get(grammar.delimiter, repr(grammar.delimiter))}-separated text",
        delimiter=grammar.delimiter,
        markers=markers,
        multiline=any("\n" in record for record in records),
        attributes=attributes and grammar.delimiter == " ",
    )
    top = next((i for i, record in enumerate(records) if not _marked(record, markers)), len(records))
    layout = _with_columns(layout, records[: top + SAMPLE_ROWS], top, request)
    above = tuple(line for line in skipped if not re.match(grammar.blank, line))
    if skip and not records and not hint:
        raise request.refusal(f"no row follows the first {skip} lines in the file's first MiB", "Lower --skip-rows.")
    return replace(layout, preamble=above + layout.preamble, lines_above=len(above) + layout.lines_above)


def _with_columns(layout: Layout, records: list[str], top: int, request: Request) -> Layout:
    """Find the header and the first row among `records`, of which the first `top` start with a marker."""
    grammar = Grammar(layout.delimiter or ",")
    rows = [grammar.split(re.sub(ATTRIBUTES, r' "\1"', line) if layout.attributes else line) for line in records]
    body = rows[top:] or [row for row, line in zip(rows, records, strict=True) if not re.match(PROSE, line)]
    if not body:
        return layout
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]  # a tie goes to the later rows, not to a title
    integers = sum(bool(INTEGER.fullmatch(row[0])) for row in body) * 2 >= len(body)
    at = _header_position(rows, top, width, request)
    start = top if at is not None or integers else _first_row(rows, records, top, width, request)
    noted = _commented_header(records[:start], grammar, width, request) if at is None else None
    if at is None and noted is None and start == top:
        at = _unnamed_header(rows, records, top, width, layout.markers, request)
    if at is not None:
        start = at + 1
    data = [row for row, line in zip(rows[start:], records[start:], strict=True) if not _marked(line, layout.markers)]
    header = rows[at] if at is not None else noted
    verbatim = request.kind != "edges" and at == 0 and grammar.raw_fields(records[0])[:2] == list(request.roles[:2])
    if header is None:
        width = 3 if layout.attributes else max(filled(row) for row in body if len(row) == width)
    comment = _comment_pattern(layout.markers, integers, request.kind != "edges" and at == 0, request)
    return replace(
        layout,
        names=tuple(header or (f"c{i + 1}" for i in range(width))),
        headed=header is not None,
        proven_header=records[at] if at is not None and names.is_header(rows[at], request) else None,
        preamble=tuple(
            line for i, line in enumerate(records[:start]) if i == at or not re.match(comment or "$^", line)
        ),
        lines_above=start,
        comment=comment,
        verbatim=verbatim,
        rows=data,
    )


def _marked(line: str, markers: str) -> bool:
    return line.lstrip(" \t").startswith(tuple(markers))


def _comment_pattern(markers: str, integers: bool, is_result: bool, request: Request) -> str | None:
    """The marked lines that are comments even though they split like a row."""
    if not markers or (is_result and request.options.comment is None):
        return None
    return rf"^[ \t]*[{re.escape(markers)}]" if integers or request.options.comment else PROSE


def _header_position(rows: list[list[str]], top: int, width: int, request: Request) -> int | None:
    """Where a header with known names is, if only titles stand above it."""
    if request.options.header is False:
        return None
    for i in range(top, min(top + TITLE_LINES, len(rows))):
        if names.is_header(rows[i], request):
            return i
        if len(rows[i]) == width and all(rows[i][:2]) and (i > top + 5 or INTEGER.fullmatch(rows[i][0])):
            break
        if i + 1 < len(rows) and _is_row(rows[i], width) and _is_row(rows[i + 1], width) and width > 1:
            if names.is_header(rows[i + 1], request):
                continue
            break
    return None


def _is_row(row: list[str], width: int) -> bool:
    return len(row) == width and sum(map(bool, row)) >= min(2, width)


def _unnamed_header(
    rows: list[list[str]], records: list[str], top: int, width: int, markers: str, request: Request
) -> int | None:
    """Where a header with unknown names is, if there is one."""
    if request.options.header is False or top == len(rows):
        return None
    at = next((i for i in range(top, min(top + TITLE_LINES, len(rows))) if _is_row(rows[i], width)), top)
    if any(INTEGER.fullmatch(row[0]) for row in rows[top:at]):  # a short row, not a title
        at = top
    if request.options.header:
        return top if request.options.skip_rows is not None or filled(rows[top]) >= width else at
    rest = [row for row, line in zip(rows[at + 1 :], records[at + 1 :], strict=True) if not _marked(line, markers)]
    verdict = looks_like_header(rows[at], rest, request)
    if verdict is None:
        raise request.refusal(
            f"cannot tell whether {shown(records[at])} is a header or a row",
            "Say which with --header or --no-header.",
            f"Start the file with a header that names {' and '.join(request.roles)}.",
        )
    return at if verdict else None


def _first_row(rows: list[list[str]], records: list[str], top: int, width: int, request: Request) -> int:
    """Where the rows start, when ids are text and so a marked line at the top may be one."""
    if request.options.comment:
        return top
    for i in range(top):
        if len(rows[i]) != width or re.match(PROSE, records[i]) or names.is_header(rows[i], request):
            continue
        marker = records[i].lstrip()[0]
        if any(cell.startswith(marker) for row in [rows[i][1:], *rows[top:]] for cell in row if len(cell) > 1):
            return i
        raise request.refusal(
            f"cannot tell whether {shown(records[i])} is a comment or a row",
            f"Say which with --comment '{marker}' or --comment none.",
            f"Start the file with a header that names {' and '.join(request.roles)}.",
        )
    return top


def _commented_header(comments: list[str], grammar: Grammar, width: int, request: Request) -> list[str] | None:
    """The names in the last comment above the rows, as in SNAP's `# FromNodeId ToNodeId`."""
    if not comments or request.options.header is False:
        return None
    row = grammar.split(comments[-1].lstrip(" \t#%"))
    return row if len(row) == width and names.is_header(row, request) else None
