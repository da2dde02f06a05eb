"""A table of nearest neighbours: in each row a vertex, and then a column for each neighbour."""

from __future__ import annotations

from dataclasses import replace

from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.format import Format
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.text.layout import Layout
from nslpa_spark.io.sources.text.lists import as_lists, read_lists
from nslpa_spark.io.sources.text.parts import sniff_parts
from nslpa_spark.io.sources.text.rows import NUMBER
from nslpa_spark.io.sources.text.shapes import is_whole
from nslpa_spark.io.sources.text.sniff import sniff_delimited
from nslpa_spark.io.sources.text.values import MISSING

_TITLE = "a table of neighbours"
_PADDING = ("-1", *MISSING)  # of a row with fewer


def _read(files: Files, request: Request) -> Reading:
    sample, layout = sniff_parts(files, sniff_delimited, request)
    if layout.names:
        own, *others = _columns(layout, request)
        vertices = {row[own].lower() for row in layout.rows if own < len(row)}
        layout = as_lists(replace(layout, title=_TITLE), layout.rows, (own, *others), tuple(set(_PADDING) - vertices))
        odd = next((cell for _, cell, _ in layout.rows if NUMBER.fullmatch(cell) and not is_whole(cell)), None)
        if odd and all(is_whole(vertex) or not NUMBER.fullmatch(vertex) for vertex in vertices):
            raise request.refusal(
                f"{shown(odd)} stands among its ids. Drop the distances, or add a header such as id,nn1,d1,nn2,d2"
            )
    return read_lists(files, sample, layout, request)


def _columns(layout: Layout, request: Request) -> list[int]:
    """The vertex's and, if the header tells them from other columns, its neighbours'."""
    series = names.numbered(layout.names) if layout.headed else []
    named = [i for i, name in enumerate(layout.names) if name] or [0]
    if series and named[0] < series[0]:
        return [named[0], *series]
    if not series or not names.is_near(layout.names[series[0]]):  # V1, V2, V3 says nothing
        return named[:1]
    if not series[0] and [row[0] for row in layout.rows] != list(map(str, range(len(layout.rows)))):
        raise request.refusal("it has no column for the vertex itself. Add one in front")
    return sorted({0, *series})  # pandas' index, or scikit-learn's first neighbour


FORMAT = Format(_TITLE, _read, options=("delimiter", "header", "encoding", "skip_rows", "comment"))
