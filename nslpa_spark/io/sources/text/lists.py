"""Lines that hold a vertex and its neighbours, read as if each pair had a row."""

from __future__ import annotations

from dataclasses import replace

from nslpa_spark.io.sources.documents import refuse_named_ends
from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.request import Reading, Request
from nslpa_spark.io.sources.text.layout import SAMPLE_ROWS, Layout
from nslpa_spark.io.sources.text.sample import Sample
from nslpa_spark.io.sources.text.scan import read_text


def as_lists(layout: Layout, rows: list[list[str]], lists: tuple[int, ...], padding: tuple[str, ...]) -> Layout:
    own, others = lists[0], lists[1:]
    pairs = [
        [row[own], cell, ""]
        for row in rows
        for i, cell in enumerate(row)
        if (i in others if others else i > own) and cell.lower() not in ("", *padding)
    ]
    names = ("src", "dst", "")
    return replace(layout, names=names, headed=True, declares=2, lists=lists, padding=padding, rows=pairs[:SAMPLE_ROWS])


def read_lists(files: Files, sample: Sample, layout: Layout, request: Request) -> Reading:
    refuse_named_ends("such a list", request)
    if "weight" in request.named or request.kind != "edges":
        raise request.refusal("it holds vertices with their neighbours, and nothing else", "Leave out --weight.")
    return replace(read_text(files, sample, layout, request), lists_all=False)
