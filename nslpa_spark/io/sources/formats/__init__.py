"""The formats by name, and the choice among them: by a file's first bytes, or failing that by its name."""

from __future__ import annotations

import re

from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.format import Format
from nslpa_spark.io.sources.formats import (
    adjlist,
    archive,
    columnar,
    delimited,
    excel,
    gdf,
    gexf,
    gml,
    graphml,
    json_lines,
    matrix,
    matrix_market,
    neighbours,
    pajek,
    sif,
)
from nslpa_spark.io.sources.request import Reading, Request

CONTAINERS = {"excel": excel.FORMAT, "zip": archive.FORMAT}  # --input-format speaks of what is in them
FORMATS: dict[str, Format] = {
    "parquet": columnar.PARQUET,
    "orc": columnar.ORC,
    "mtx": matrix_market.FORMAT,
    "graphml": graphml.FORMAT,
    "gexf": gexf.FORMAT,
    "pajek": pajek.FORMAT,
    "gml": gml.FORMAT,
    "gdf": gdf.FORMAT,
    "json": json_lines.FORMAT,
    "adjlist": adjlist.FORMAT,
    "sif": sif.FORMAT,
    "neighbours": neighbours.FORMAT,
    "matrix": matrix.FORMAT,
    "csv": delimited.FORMAT,
}
_COMPRESSED = re.compile(r"\.(gz|bz2|deflate|snappy|lz4|zst)$")
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an Excel file of the old kind, or one with a password. Save it as .xlsx or CSV",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as .xlsx or CSV",
    rb"\x1f\x8b": "compressed with gzip. End its name with .gz",
    rb"BZh\d1AY": "compressed with bzip2. End its name with .bz2",
    rb"\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed in a way that Hadoop does not read. Unpack it, or use gzip",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it",
    rb"Obj\x01|ARROW1": "an Avro or Arrow file. Save it as Parquet",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself",
}
_MARKUP = r"<(?:!doctype|html|\?xml)"


def read_files(files: Files, request: Request) -> Reading:
    while True:
        first = next(((path, head) for path in files.paths if (head := files.head(path, 8192))), ("", b""))
        found = (CONTAINERS | FORMATS)[guess_format(*first, request)]
        request.reject_options(found.title, "input_format", *found.options)
        if isinstance(outcome := found.read(files, request), Reading):
            return outcome
        files, request = outcome


def guess_format(name: str, head: bytes, request: Request) -> str:
    """The format of the file that starts with `head`."""
    for signature, what in _UNREADABLE.items():
        if re.match(signature, head):
            raise request.refusal(f"it is {what}")
    given = request.options.input_format
    for known, one in (CONTAINERS if given else CONTAINERS | FORMATS).items():
        if one.magic and re.match(one.magic, head):
            return known
    text = head.replace(b"\0", b"").decode("ascii", "ignore").lstrip()  # enough of any encoding to see a keyword
    openings = (known for known, one in FORMATS.items() if one.opening and re.match(f"(?is){one.opening}", text))
    suffix = _COMPRESSED.sub("", name.lower()).rpartition(".")[2]
    found = given or next(openings, None) or next((k for k, one in FORMATS.items() if suffix in one.suffixes), "csv")
    if not given and FORMATS[found].is_tabular and {"src", "dst"} & set(request.named):
        return "csv"
    if found not in ("graphml", "gexf") and re.match(_MARKUP, text, re.IGNORECASE):
        raise request.refusal("it is a web page, or XML other than GraphML and GEXF")
    return found
