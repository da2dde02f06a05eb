"""The first bytes of a text file as text: its encoding, its line ends and the limit on a line."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass

from nslpa_spark.errors import InputError
from nslpa_spark.io.sources.request import Request, shown

MAX_LINE_BYTES = 1 << 20
SAMPLE_BYTES = MAX_LINE_BYTES + 8  # enough to see that a first line is too long
LINE_END = re.compile(r"\r\n|\n|\r")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark starts the same way
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class Sample:
    """Whole lines from the start of a file. `assumed` says that other encodings would fit as well."""

    text: str
    encoding: str
    assumed: bool = False
    is_whole: bool = True

    @property
    def wide(self) -> bool:
        """Whether a line end takes more than one byte."""
        return self.encoding.startswith(("utf-16", "utf-32"))

    @property
    def newline(self) -> str:
        return "\r" if "\r" in self.text and "\n" not in self.text else "\n"

    def notes(self) -> list[str]:
        if self.assumed:
            return [f"not UTF-8, so taken as {self.encoding}"]
        return [] if self.encoding == "utf-8" else [self.encoding]


def decode(head: bytes, request: Request, *, complete: bool = True) -> Sample:
    """Decode the start of a file, which is all of it if `complete`."""
    known = _encoding(head, request.options.encoding)
    try:
        sample = Sample(_text(head, known or "utf-8", complete), known or "utf-8")
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        row = head[head.rfind(b"\n", 0, at) + 1 :].split(b"\n")[0].decode("utf-8", "replace").strip()
        if known or not _is_western(head):
            raise undecodable(request, known or "utf-8", row) from None
        sample = Sample(_text(head, "cp1252", complete), "cp1252", assumed=True)
    if "\0" in sample.text:
        raise request.refusal(
            "it holds zero bytes, so it is not text in a known encoding",
            "Give --encoding or --input-format.",
            "Save it as UTF-8.",
        )
    return sample


def whole_lines(head: bytes, request: Request, *, complete: bool) -> Sample:
    """Decode the start of a file of lines, less a last line that was cut short."""
    sample = decode(head, request, complete=complete)
    end = max(sample.text.rfind("\n"), sample.text.rfind("\r")) + 1
    if not complete and not end and len(head) > MAX_LINE_BYTES:
        raise too_long(request, sample.text)
    text = sample.text if complete else sample.text[:end]
    return Sample(text, sample.encoding, sample.assumed, complete)


def undecodable(request: Request, encoding: str, row: str) -> InputError:
    return request.refusal(
        f"it is not {encoding} text, as in {shown(row)}",
        "Name its encoding with --encoding, such as cp1252, cp1251 or shift_jis.",
        "Save it as UTF-8.",
    )


def too_long(request: Request, row: str) -> InputError:
    return request.refusal(f"a line is longer than the limit of 1 MiB; it starts {shown(row)}. Put each row on a line")


def _text(head: bytes, encoding: str, complete: bool) -> str:
    return codecs.getincrementaldecoder(encoding)().decode(head, final=complete).removeprefix("\ufeff")


def _encoding(head: bytes, given: str | None) -> str | None:
    """The encoding that the user or the file itself states, with its byte order."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None) or _unmarked_wide(head[:4096])
    if given is None:
        return marked
    name = codecs.lookup(given).name.removesuffix("-sig")
    if name in ("utf-16", "utf-32"):
        return marked if marked and marked.startswith(name) else f"{name}-le"
    return name


def _unmarked_wide(head: bytes) -> str | None:
    """Delimiters, digits and line ends are ASCII, so in UTF-16 their zero bytes fall on one side."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 10 < len(head) or min(even, odd) * 4 >= max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_western(head: bytes) -> bool:
    """Western text has accents here and there. Other scripts, and damaged UTF-8, give runs of high bytes."""
    return not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]", head)
