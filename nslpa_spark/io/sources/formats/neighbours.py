"""A table of nearest neighbours: in each row a vertex, and then a column for each neighbour."""

from __future__ import annotations

from dataclasses import replace

from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.format import Format
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.text.lists import as_lists, read_lists
from nslpa_spark.io.sources.text.parts import sniff_parts
from nslpa_spark.io.sources.text.rows import INTEGER, NUMBER
from nslpa_spark.io.sources.text.sniff import sniff_delimited
from nslpa_spark.io.sources.text.values import MISSING

_TITLE = "a table of neighbours"
_PADDING = ("-1", *MISSING)  # of a row with fewer


def _read(files: Files, request: Request) -> Reading:
    sample, layout = sniff_parts(files, sniff_delimited, request)
    if layout.names:
        series = [place for place in names.numbered(layout.names) if layout.headed]
        series = series if series and series[0] else []  # V1, V2, V3 says nothing
        own = next((i for i, name in enumerate(layout.names[: series[0] if series else None]) if name), 0)
        vertices = {row[own].lower() for row in layout.rows if own < len(row)}
        layout = replace(layout, title=_TITLE)
        layout = as_lists(layout, layout.rows, (own, *series), tuple(set(_PADDING) - vertices))
        odd = next((row[1] for row in layout.rows if NUMBER.fullmatch(row[1]) and "." in row[1]), None)
        if (
            odd
            and "e+" not in odd
            and (all(map(INTEGER.fullmatch, vertices)) or not any(map(NUMBER.fullmatch, vertices)))
        ):
            raise request.refusal(
                f"{shown(odd)} stands among its ids. Drop the distances, or add a header such as id,nn1,d1,nn2,d2"
            )
    return read_lists(files, sample, layout, request)


FORMAT = Format(_TITLE, _read, options=("delimiter", "header", "encoding", "skip_rows", "comment"))
