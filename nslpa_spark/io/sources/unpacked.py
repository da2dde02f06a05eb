"""Files that the driver has taken out of a zip archive or a workbook. They are then read as any others."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.request import Request

_CHUNK_BYTES = 1 << 20
_EDGES = r"(?<![a-z])(?:edge|link|relationship|rel)s?(?:list)?(?![a-z])"
_VERTICES = r"(?<![a-z])(?:nodes?|vertex|vertices)(?:list)?(?![a-z])"


@dataclass(frozen=True)
class Unpacked(Files):
    contents: dict[str, bytes] = field(default_factory=dict, repr=False)
    origin: str = "{}"  # how a description names the format inside

    def load(self, spark_format: str, schema: T.StructType | None = None, **settings: str) -> DataFrame:
        """As Spark's `text` source does. Latin-1 spells any bytes, so they come through the split as they are."""
        end, is_whole = settings.get("lineSep", "").encode("latin-1"), "wholetext" in settings
        parts = [part for data in self.contents.values() for part in ([data] if is_whole else _chunks(data, end))]
        chunks = self.spark.createDataFrame([(bytearray(part),) for part in parts], "value binary").coalesce(1)
        if not is_whole:
            pattern = "".join(f"\\x{byte:02x}" for byte in end) or r"\r\n|\n|\r"
            chunks = chunks.select(F.explode(F.split(F.decode("value", "ISO-8859-1"), pattern)).alias("value"))
            chunks = chunks.select(F.encode("value", "ISO-8859-1").alias("value"))
        return chunks.select(F.col("value").cast("string"))

    def head(self, path: str, size: int) -> bytes:
        return self.contents[path][:size]

    def plain_size(self, path: str, limit: int) -> int:
        return len(self.contents[path])

    def notes(self, what: str) -> list[str]:
        return [self.origin.replace("{}", super().notes(what)[0], 1)]


def unpacked(files: Files, contents: dict[str, bytes], origin: str) -> Unpacked:
    return Unpacked(files.spark, [], list(contents), contents=contents, origin=origin)


def opened(files: Files, what: str, request: Request) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(files.whole(what, request)))
    except zipfile.BadZipFile as error:
        raise request.refusal(f"it is damaged, or cut short: {error}") from None


def obvious(names: Collection[str], what: str, flag: str, request: Request) -> str:
    """The only one; or the only one named for edges, if all others are named for vertices, or the other way round."""
    ours, theirs = (_EDGES, _VERTICES) if request.kind == "edges" else (_VERTICES, _EDGES)
    left = [
        name for name in names if len(names) == 1 or not re.search(theirs, _last(name)) or re.search(ours, _last(name))
    ]
    if len(left) == 1 and (len(names) == 1 or re.search(ours, _last(left[0]))):
        return left[0]
    if not names:
        raise request.refusal(f"it holds no {what} with data")
    raise request.refusal(
        f"it holds {len(names):,} {what}, {list(names)[:12]}", f"Choose with {flag}.", "Save the one to read by itself."
    )


def _last(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _chunks(data: bytes, end: bytes) -> list[bytes]:
    """Of whole lines."""
    chunks, start, end = [], 0, end or b"\n"
    while start < len(data):
        cut = data.find(end, start + _CHUNK_BYTES)
        cut = len(data) if cut < 0 else cut
        chunks.append(data[start:cut])
        start = cut + len(end)
    return chunks
