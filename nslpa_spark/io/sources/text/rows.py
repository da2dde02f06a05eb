"""The grammar of delimited text, written once: as patterns that Python applies to the sample and Spark to the file."""

from __future__ import annotations

import re
from dataclasses import dataclass

from nslpa_spark.io.sources.text.sample import LINE_END

TUPLE = r"\((?:[^()]*\([^()]*\))*[^()]*\)"
INTEGER = re.compile(r"[+-]?\d+")
NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")


@dataclass(frozen=True)
class Grammar:
    """Fields between delimiters, quoted as in RFC 4180. A space stands for any run of spaces and tabs."""

    delimiter: str
    java: bool = False
    tuples: bool = False

    @property
    def escaped(self) -> str:
        """The delimiter, for use inside a character class."""
        return r" \t" if self.delimiter == " " else re.escape(self.delimiter)

    @property
    def quoted(self) -> str:
        # Java recurses on a repeated group unless it is possessive, which Python 3.10 cannot say.
        return r'"(?:[^"]++|"")*+"' if self.java else r'"[^"]*(?:""[^"]*)*"'

    @property
    def field(self) -> str:
        """Group 1 is each field of a line that has had a delimiter appended."""
        whole = f"(?:{self.quoted}|{TUPLE})" if self.tuples else self.quoted
        if self.delimiter == " ":
            return rf"({whole}(?=[ \t])|[^ \t]+)"
        return rf"( *{whole} *|[^{self.escaped}]*)[{self.escaped}]"

    @property
    def record(self) -> str:
        """Matches each row of a whole file, across the line ends inside quoted fields."""
        other = rf"[^{self.escaped}\r\n]"
        return rf"(?:(?<!{other}) *{self.quoted} *(?!{other})|[^\r\n])+" + ("+" if self.java else "")

    @property
    def blank(self) -> str:
        """Matches a row of nothing, which spreadsheets write as delimiters, and DOS as its end-of-file mark."""
        return rf'^[ \t"\x1a{self.escaped}]*$'

    def raw_fields(self, line: str) -> list[str]:
        return re.findall(self.field, line + self.delimiter)

    def split(self, line: str) -> list[str]:
        """The line's cells, trimmed and unquoted."""
        cells = (field.strip(" \t\xa0") for field in self.raw_fields(line))
        return [cell[1:-1].replace('""', '"') if re.fullmatch(self.quoted, cell) else cell for cell in cells]

    def records(self, text: str) -> list[str]:
        """The rows of `text` that are not blank."""
        found = re.findall(self.record, text) if '"' in text else LINE_END.split(text)
        return [row for row in found if not re.match(self.blank, row)]


def filled(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
