"""Known groups as SNAP's files have them: one to a line."""

from __future__ import annotations

import re

from pyspark.sql import functions as F

from nslpa_spark.errors import InputError
from nslpa_spark.io.sources import names
from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.text import lines
from nslpa_spark.io.sources.text.layout import Layout
from nslpa_spark.io.sources.text.sample import SAMPLE_BYTES, decode
from nslpa_spark.io.sources.text.sniff import PROSE

_ANY = r"[\s,;]+"


def read_lines_as_groups(files: Files, request: Request) -> Reading:
    """`id` as text, and a `community` for each line.

    Any separator parts integers. Other ids are parted by tabs, or else by commas or semicolons, or else by blanks.
    """
    head = files.head(files.paths[0], SAMPLE_BYTES) if files.paths else b""
    sample = decode(head, request, complete=len(head) < SAMPLE_BYTES)
    rows = [line.strip(" \t,;") for line in sample.text.splitlines() if line.strip() and not re.match(PROSE, line)]
    if rows and len(cells := re.split(_ANY, rows[0])) < 4 and names.is_header(cells, request):
        raise InputError(f"{request.source} has the header {shown(rows[0])}. Pass --truth-format rows.")
    unmarked = " ".join(row for row in rows if row[:1] not in "#%")
    integers = re.fullmatch(r"[\s,;0-9-]+", unmarked)
    layout = Layout("groups", delimiter=next((mark for mark in "\t,;" if any(mark in row for row in rows)), " "))
    groups = lines.split(lines.load(files, sample, layout), sample, layout)
    groups = groups.where(~F.col(lines.LINE).rlike(r"^\s*[#%]" if integers else PROSE))
    fields = F.split(lines.LINE, _ANY) if integers else F.col(lines.FIELDS)
    members = groups.withColumn("community", F.monotonically_increasing_id())
    members = members.select("community", F.explode(fields).alias("field")).withColumn(lines.FIELDS, F.array("field"))
    members = members.select(lines.cell(layout, 0).alias("id"), "community").dropna()
    return Reading(members, None, request.description(files.notes("one group to a line")))
