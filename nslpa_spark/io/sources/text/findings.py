"""What the survey of a text file has found."""

from __future__ import annotations

from dataclasses import dataclass

from nslpa_spark.io.sources.request import shown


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
