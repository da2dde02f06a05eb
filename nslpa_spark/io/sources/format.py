"""What every format offers. Each file in `formats/` has one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.request import Reading, Request

TEXT_OPTIONS = ("delimiter", "header", "encoding", "skip_rows", "comment", "decimal")


@dataclass(frozen=True)
class Format:
    title: str
    read: Callable[[Files, Request], Reading | tuple[Files, Request]]  # a container gives what is to be read next
    suffixes: tuple[str, ...] = ()
    magic: bytes | None = None  # a pattern of its first bytes
    opening: str | None = None  # or of its first words
    options: tuple[str, ...] = ("encoding",)  # those that mean something for it
    is_tabular: bool = False  # with --src or --dst, it is read as delimited text
