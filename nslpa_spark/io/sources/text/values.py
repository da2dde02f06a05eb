"""Cells of text as ids, numbers and flags. Each gives null for what it cannot read, in ANSI mode or out of it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from pyspark.sql import Column
from pyspark.sql import functions as F

MISSING = ("null", "\\n", "na", "n/a", "#n/a", "nan", "none", "<na>")
_TRUE = ("true", "t", "yes", "y", "1")
_FALSE = ("false", "f", "no", "n", "0")
_SPACERS = " '\u2019\xa0\u202f"  # these can only group thousands
# What spreadsheets show for a formula that failed, in several languages.
ERROR = (
    r"#(?:N/[ABD]|Н/Д|#{3,}|[¡¿]?(?:REF|VALUE|DIV/0|NAME|NUM|NULL|SPILL|CALC|ERROR|FIELD|"  # noqa: RUF001
    r"BEZUG|WERT|ZAHL|VALEUR|NOM|NOMBRE|VALOR|VALORE|NOME|RIF|WAARDE|VERW|NAAM)[!?])"
)
POWER = (
    r"-?[1-9](?:\.[0-9]{1,3})?e\+(?:0[5-9]|1[0-4])"  # R's exact spelling of a round integer. Excel's has E, and rounds
)


def is_one_of(cell: Column, words: Iterable[str]) -> Column:
    """In any letter case. Not by `lower`, whose first use costs Spark 4 three seconds."""
    literal = ("".join(rf"\x{{{ord(character):x}}}" for character in word) for word in sorted(words))
    return cell.rlike(rf"(?iu)\A(?:{'|'.join(literal)})\z")


def is_missing(cell: Column) -> Column:
    """Whether the cell is empty, or a word that databases and spreadsheets write for no value."""
    return cell.isNull() | is_one_of(cell, MISSING)


def is_long(name: str) -> Column:
    """Whether the column's text comes back unchanged from a 64-bit integer. `name` is ours, never a user's."""
    same = F.expr(f"cast(try_cast({name} AS BIGINT) AS STRING) <=> {name}")
    return F.when(F.col(name).rlike(r"^-?[0-9]++\z"), same).otherwise(False)  # a failed cast costs an exception


def spelling(mark: str, grouped: bool = True) -> str:
    """The pattern of numbers with that decimal mark, for Python and for Java."""
    other = "," if mark == "." else "."
    groups = (
        rf"[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+|[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    )
    plain = rf"(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf(?:inity)?)"
    return rf"^[+-]?(?:{plain}" + rf"|(?:{groups})(?:[{mark}][0-9]*)?" * grouped + ")$"


def number(cell: Column, mark: str, *, grouped: bool = True) -> Column:
    """The cell as a double. The other mark may group thousands."""
    return F.when(cell.rlike(spelling(mark, grouped)), F.translate(cell, _marks(mark), ".").cast("double"))


def parsed(cell: str, mark: str) -> float | None:
    """The same on the driver."""
    return float(cell.translate(str.maketrans(mark, ".", _marks(mark)[1:]))) if re.match(spelling(mark), cell) else None


def mark_of(cells: Collection[str]) -> str | None:
    """The decimal mark, if some cell can have no other and none contradicts it."""
    readable = {mark: set(filter(re.compile(spelling(mark)).match, cells)) for mark in ".,"}
    return "." if readable["."] > readable[","] else "," if readable[","] > readable["."] else None


def _marks(mark: str) -> str:
    return mark + ".,".replace(mark, "") + _SPACERS


def truth(cell: Column) -> Column:
    """The cell as a boolean; an empty one is false."""
    return F.when(is_one_of(cell, _TRUE), True).when(is_one_of(cell, _FALSE) | is_missing(cell), False)
