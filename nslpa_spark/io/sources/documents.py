"""GML, GraphML and Pajek: documents that the driver parses whole."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from nslpa_spark.errors import InputError
from nslpa_spark.io.sources.files import Files
from nslpa_spark.io.sources.pajek import parse_pajek
from nslpa_spark.io.sources.request import Reading, Request, shown
from nslpa_spark.io.sources.sample import LINE_END, decode
from nslpa_spark.io.sources.typed import read_typed

MAX_DOCUMENT_BYTES = 64 << 20
_TYPES = {"long": T.LongType(), "double": T.DoubleType(), "string": T.StringType()}
TITLES = {"gml": "GML", "graphml": "GraphML", "pajek": "Pajek"}


def read_document(files: Files, file_format: str, request: Request) -> Reading:
    """The document's edges and vertices, or its vertices with their attributes as columns."""
    title = TITLES[file_format]
    request.reject_options(title, "input_format", "encoding")
    if files.rowless:
        raise request.refusal(f"the filter keeps none of its files, and a {title} graph is one file")
    if len(files.paths) != 1:
        raise request.refusal(f"it names {len(files.paths)} files, and a {title} graph is one file")
    if {"src", "dst"} & set(request.named):
        raise request.refusal(f"{title} names its own ends", "Leave out --src and --dst.")
    if files.plain_size(files.paths[0], MAX_DOCUMENT_BYTES) > MAX_DOCUMENT_BYTES:
        raise request.refusal(f"{title} is read on the driver, up to 64 MiB. Convert it to an edge list")
    try:
        graph, notes = _parse(files.head(files.paths[0], MAX_DOCUMENT_BYTES), file_format, request)
    except InputError:
        raise
    except (nx.NetworkXError, ParseError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise request.refusal(f"it is not valid {title}: {' '.join(str(error).split())[:300].rstrip('.')}") from None
    ids, source = _ids(graph, file_format, request)
    notes = [title, *notes, f"{len(ids):,} vertices, named by their {source}"]
    id_type = (
        "string" if any(isinstance(i, str) for i in ids.values()) or request.options.id_type == "string" else "long"
    )
    vertices = _frame(files.spark, {"id": list(ids.values())}, id_type, [])
    if request.kind == "vertices":
        return Reading(vertices, None, request.description(notes))
    if request.kind != "edges":
        kept = [{k: v for k, v in graph.nodes[node].items() if k != "label"} for node in ids]
        return read_typed(_frame(files.spark, {"id": list(ids.values())}, id_type, kept), request, notes)
    edges = list(graph.edges(data=True))
    ends = {"src": [ids[edge[0]] for edge in edges], "dst": [ids[edge[1]] for edge in edges]}
    defaults = graph.graph.get("edge_default", {})
    frame = _frame(files.spark, ends, id_type, [{**defaults, **edge[2]} for edge in edges])
    reading = read_typed(frame, request, notes)
    return Reading(reading.frame, vertices, reading.description)


def _parse(data: bytes, file_format: str, request: Request) -> tuple[Any, list[str]]:
    if file_format == "graphml":
        stream = io.StringIO(decode(data, request).text) if request.options.encoding else io.BytesIO(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ports and untyped keys, which do not change the edges
            graphs = list(nx.GraphMLReader(force_multigraph=True)(path=stream))
            if not graphs:  # this way supplies a missing namespace
                graphs = [nx.read_graphml(io.BytesIO(data), force_multigraph=True)]
        if len(graphs) > 1:
            raise ValueError(f"it holds {len(graphs)} graphs, not one")
        return graphs[0], []
    sample = decode(data, request)
    if file_format == "pajek":
        return parse_pajek(LINE_END.split(sample.text)), sample.notes()
    # NetworkX refuses a repeated edge unless the graph says that it may have them.
    text = re.sub(r"(?m)^\s*multigraph\s+\d\b|(?<=\[)\s*multigraph\s+\d\b", "", sample.text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    # It would read the 1 of 1e-05 as the whole number.
    text = re.sub(r'("[^"]*")|(?<=\s)([+-]?\d+)(?=[eE][+-]?\d+[\s\]])', lambda m: m[1] or f"{m[2]}.0", text)
    return nx.parse_gml(LINE_END.split(text), label=None), sample.notes()


def _ids(graph: Any, file_format: str, request: Request) -> tuple[dict[Any, Any], str]:
    """Each node's id, and where it came from. GML and Pajek number their nodes, and keep the names in labels."""
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label not in (None, "")}
    labelled = file_format != "graphml" and len(set(labels.values())) == len(graph) > 0
    ids, source = (labels, "labels") if labelled else ({node: str(node) for node in graph}, "ids")
    text = next((name for name in ids.values() if not _is_long(name)), None)
    if text is not None and request.options.id_type == "long":
        raise request.refusal(f"the id {shown(text)} is not a plain integer", "Leave out --id-type long.")
    if text is None and request.options.id_type != "string":
        return {node: int(name) for node, name in ids.items()}, source
    return ids, source


def _is_long(text: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text)) and -(2**63) <= int(text) < 2**63


def _frame(spark: SparkSession, ids: dict[str, list[Any]], id_type: str, attributes: list[dict[str, Any]]) -> DataFrame:
    """The id columns, followed by a column for each attribute."""
    columns, schema = dict(ids), T.StructType()
    for name in ids:
        schema.add(name, _TYPES[id_type])
    for name in dict.fromkeys(key for found in attributes for key in found if key.lower() not in ids):
        cells = [found.get(name) for found in attributes]
        kinds = {type(cell) for cell in cells if cell is not None}
        whole = kinds <= {int} and all(cell is None or _is_long(str(cell)) for cell in cells)
        kind, convert = ("long", int) if whole else ("double", float) if kinds <= {int, float} else ("string", str)
        columns[name] = [None if cell is None else convert(cell) for cell in cells]
        schema.add(name, _TYPES[kind])
    return spark.createDataFrame(list(zip(*columns.values(), strict=True)), schema)
