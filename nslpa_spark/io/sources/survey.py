"""The one pass over a text file: what its rows hold, and whether that is grounds to refuse it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nslpa_spark.io.sources import cells, values
from nslpa_spark.io.sources.layout import Layout
from nslpa_spark.io.sources.request import GROUP_ROLES, ID_ROLES, Request, shown
from nslpa_spark.io.sources.sample import MAX_LINE_BYTES, too_long, undecodable

_SPREADSHEET_ID = r"^-?\d+(?:\.0+|(?:[.,]\d+)?E\+\d+|(?:[, \xa0]\d{3})+)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2},\d{3}$"


@dataclass(frozen=True)
class Survey:
    """For each finding, the number of lines that have it and one of them."""

    counts: dict[str, int]
    examples: dict[str, str]

    def __getitem__(self, finding: str) -> int:
        return self.counts.get(finding, 0)

    def rows(self, finding: str, what: str) -> str:
        """A clause with the count and the example."""
        count = self[finding]
        subject = "1 row has" if count == 1 else f"{count:,} rows have"
        return f"{subject} {what}{':' if count == 1 else ', such as'} {shown(self.examples[finding])}"


def survey(frame: DataFrame, layout: Layout, request: Request, plain: Callable[[DataFrame], int]) -> Survey:
    """Read the frame that `cells` made, once. `plain` gets from that query the count of rows that it passed over."""
    findings = _findings(frame.columns, layout, request)
    marked = frame.select(F.substring("line", 1, 101).alias("line"), *(c.alias(n) for n, c in findings.items()))
    totals = [F.count_if(name) for name in findings]
    examples = [F.min(F.when(F.col(name), F.col("line"))) for name in findings]
    query = marked.agg(*totals, *examples)
    found = query.collect()[0]
    return Survey(
        dict(zip(findings, found[: len(findings)], strict=True), plain=plain(query)),
        dict(zip(findings, found[len(findings) :], strict=True)),
    )


def _findings(columns: list[str], layout: Layout, request: Request) -> dict[str, Column]:
    state = F.col("state")
    row = state == cells.ROW
    ids = [role for role in columns if role in ID_ROLES]
    findings = {
        "row": row,
        "integer id": row & _any([values.is_long(role) for role in ids]),
        "comment": state == cells.COMMENT,
        "preamble": state == cells.PREAMBLE,
        "open quote": state == cells.OPEN_QUOTE,
        "misfit": state == cells.MISFIT,
        "uncomparable": state == cells.UNCOMPARABLE,
        "long line": F.octet_length("line") > MAX_LINE_BYTES,
        "undecodable": (state != cells.COMMENT) & F.col("undecodable"),
    }
    missing, mangled, text = [], [], []
    for role in ids:
        cell = F.col(role)
        other = row & cell.isNotNull() & ~values.is_long(role)
        is_missing = values.is_missing(cell) & F.lit(request.kind == "edges")
        missing.append(other & is_missing)
        mangled.append(other & cell.rlike(_SPREADSHEET_ID))
        text.append(other & ~is_missing & ~cell.rlike(_SPREADSHEET_ID))
    findings |= {"missing id": _any(missing), "mangled id": _any(mangled), "text id": _any(text)}
    if "id" in ids:
        findings["no id"] = row & F.col("id").isNull()
    if layout.proven_header:
        named = [values.is_one_of(F.col(role), layout.names) for role in request.roles]
        findings["other header"] = state.isin(cells.ROW, cells.MISFIT) & ~_any([~found for found in named])
    if layout.matrix:
        inside = [F.expr(f"try_cast({role} AS BIGINT)").between(1, layout.matrix[0]) for role in ids]
        findings["outside"] = row & _any([~F.coalesce(found, F.lit(False)) for found in inside])
    if "weight" in columns:
        weight = F.col("weight")
        unread = values.number(weight, request.options.decimal).isNull()
        findings["bad weight"] = row & unread & ~values.is_missing(weight)
        findings["point"] = row & weight.contains(".") & ~unread
        findings["comma"] = row & weight.contains(",") & ~unread
        findings["sure comma"] = findings["comma"] & ~weight.rlike(_GROUPED)
    if groups := [role for role in columns if role in GROUP_ROLES]:
        findings["text community"] = row & _any([F.col(role).isNotNull() & ~values.is_long(role) for role in groups])
    if "fixed" in columns:
        findings["bad fixed"] = row & values.truth(F.col("fixed")).isNull()
    if (key := request.optional) and key not in columns and layout.delimiter is None:
        findings["late key"] = row & F.get_json_object("line", f"$.{key}").isNotNull()
    return findings


def _any(conditions: list[Column]) -> Column:
    return conditions[0] if len(conditions) == 1 else conditions[0] | _any(conditions[1:])


def has_text_ids(found: Survey, layout: Layout, chosen: dict[str, int], request: Request) -> bool:
    """Whether the ids stay text. A word such as NULL among integers is a missing id, not a reason for text."""
    if request.options.id_type:
        return request.options.id_type == "string"
    declared = any(layout.names[i] in layout.text_columns for role, i in chosen.items() if role in ID_ROLES)
    return declared or bool(
        found["text id"] or found["mangled id"] or (found["missing id"] and not found["integer id"])
    )


def refuse_ambiguity(found: Survey, layout: Layout, encoding: str, request: Request) -> None:
    """Raise for what skipping rows cannot mend."""
    if found["long line"]:
        raise too_long(request, found.examples["long line"])
    if found["undecodable"]:
        raise undecodable(request, encoding, found.examples["undecodable"])
    guessing_ids = request.kind == "edges" and request.options.id_type is None
    if guessing_ids and found["mangled id"] and found["integer id"] and not found["text id"]:
        raise request.refusal(
            found.rows("mangled id", "an id written as a fraction, a power or in thousands among integer ids"),
            "Export the ids as integers, or keep them as written with --id-type string.",
        )
    if request.options.decimal is None and found["comma"] and (found["point"] or not found["sure comma"]):
        raise request.refusal(
            found.rows("comma", "a weight whose comma may mark decimals or thousands"),
            "Name the decimal mark with --decimal , or --decimal .",
        )
    entries = found["row"] + found["misfit"] + found["open quote"]
    if layout.matrix and request.where is None and entries != layout.matrix[1] and not request.skip_invalid:
        raise request.refusal(
            f"its size line promises {layout.matrix[1]:,} entries, and it holds {entries:,}",
            "If it is whole, read it with --skip-invalid.",
        )


def refuse_malformed(found: Survey, layout: Layout, text_ids: bool, request: Request) -> None:
    """Raise for the first kind of row that `skip_invalid` would drop."""
    fields = f"other than {len(layout.names)} fields" if layout.delimiter else "no valid JSON object"
    faults = {
        "open quote": ('a quote that is not closed, or not doubled ("")', ""),
        "misfit": (fields, "Check --delimiter, and pass over a title with --skip-rows. " if layout.delimiter else ""),
        "uncomparable": ("text in a column of numbers that --where uses", ""),
        "no id": ("no id", ""),
        "outside": ("an index outside the matrix", ""),
        "bad weight": ("a weight that is not a number", "Check --weight and --decimal. "),
        "bad fixed": ("a value of fixed that is neither true nor false", ""),
    }
    if not text_ids:
        faults["missing id"] = ("a word for no value in place of an id", "If it is an id, pass --id-type string. ")
        faults["text id"] = faults["mangled id"] = ("an id that is not a plain integer", "Leave out --id-type long. ")
    for finding, (what, advice) in faults.items():
        if found[finding]:
            raise request.refusal(found.rows(finding, what), f"{advice}To drop such rows, pass --skip-invalid.")
