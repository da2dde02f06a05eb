"""JSON Lines."""

from __future__ import annotations

import json

from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.format import Format
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.text.layout import SAMPLE_ROWS, Layout
from nslpa_spark.io.sources.text.parts import sniff_parts
from nslpa_spark.io.sources.text.sample import LINE_END
from nslpa_spark.io.sources.text.scan import read_text


def _read(files: Files, request: Request) -> Reading:
    return read_text(files, *sniff_parts(files, sniff, request), request)


def sniff(text: str, request: Request) -> Layout:
    lines = [line for line in LINE_END.split(text) if line.strip()]
    objects = [found for line in lines[: 10 * SAMPLE_ROWS] if (found := _json_object(line)) is not None]
    if lines and (not objects or lines[0].strip() in ("{", "[") or lines[0].lstrip().startswith("[")):
        raise request.refusal(f"it is not JSON Lines, one object on each line; it starts {shown(lines[0])}")
    keys = tuple(dict.fromkeys(key for found in objects for key in found))
    return Layout(
        "JSON Lines",
        names=keys,
        headed=True,
        verbatim=True,
        text_columns=frozenset(key for found in objects for key, value in found.items() if isinstance(value, str)),
        rows=[["" if found.get(key) is None else str(found[key]) for key in keys] for found in objects[:SAMPLE_ROWS]],
    )


def _json_object(line: str) -> dict[str, object] | None:
    try:
        found = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


FORMAT = Format("JSON Lines", _read, ("jsonl", "ndjson", "json"), opening=r'\[?\s*\{\s*"[^"]*"\s*:')
