"""Pajek networks. NetworkX's own parser merges vertices that share a label, and misreads lists and later sections."""

from __future__ import annotations

import re

from nslpa_spark.graph.local import Network
from nslpa_spark.io.sources.documents import Document, by_labels, document_format
from nslpa_spark.io.sources.request import Request, shown
from nslpa_spark.io.sources.text.sample import LINE_END, decode

MAX_VERTICES = 5_000_000
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LINKS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")


def _parse(data: bytes, request: Request) -> Document:
    sample = decode(data, request)
    return by_labels(parse_pajek(LINE_END.split(sample.text)), sample.notes())


def parse_pajek(lines: list[str]) -> Network:
    """A graph on the numbers 1 to n, with `label` on vertices and `weight` on edges. ValueError if malformed."""
    graph = Network()
    section, matrix_cells, first_mode = "", 0, 0
    for number, line in enumerate(lines, 1):
        words = [quoted or bare for quoted, bare in _WORD.findall(line)]
        if not words or line.lstrip().startswith("%"):
            continue
        try:
            if line.lstrip().startswith("*"):
                section, matrix_cells = words[0].lower(), 0
                if section in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
                    break  # a project file's other objects follow its network
                first_mode = _open_section(graph, section, words) or first_mode
            elif section == "*vertices":
                graph.vertices[_vertex(graph, words[0])]["label"] = words[1] if words[1:] else None
            elif section == "*matrix":
                _add_matrix_cells(graph, words, matrix_cells, first_mode)
                matrix_cells += len(words)
            else:
                _add_edges(graph, section, words)
        except (ValueError, IndexError) as error:
            cause = "it is too short" if isinstance(error, IndexError) else error
            raise ValueError(f"line {number}, {shown(line.strip())}: {cause}") from None
    if any("weight" in data for *_, data in graph.edges):
        graph.defaults = {"weight": 1.0}
    for vertex, own in graph.vertices.items() if first_mode else ():
        own["side"] = "src" if int(str(vertex)) <= first_mode else "dst"
    return graph


def _open_section(graph: Network, section: str, words: list[str]) -> int:
    """Returns the size of the first mode, if this line declares a network of two."""
    if section not in ("*network", "*vertices", *_LINKS):
        raise ValueError("no such section is known")
    if section != "*vertices":
        return 0
    if graph.vertices:
        raise ValueError("a second network starts here")
    if int(words[1]) > MAX_VERTICES:
        raise ValueError(f"the limit is {MAX_VERTICES:,} vertices")
    graph.vertices = {vertex: {} for vertex in range(1, int(words[1]) + 1)}
    return int(words[2]) if words[2:] else 0


def _vertex(graph: Network, word: str) -> int:
    if not word.isdecimal() or int(word) not in graph.vertices:
        raise ValueError(f"{word} is not a vertex from 1 to {len(graph.vertices)}")
    return int(word)


def _add_edges(graph: Network, section: str, words: list[str]) -> None:
    if section not in _LINKS:
        raise ValueError("it stands outside any section")
    start = _vertex(graph, words[0])
    if section.endswith("list"):
        graph.edges += [(start, _vertex(graph, word), {}) for word in words[1:]]
    else:
        weighted = len(words) > 2 and not words[2][:1].isalpha()  # else drawing instructions follow at once
        graph.edges.append((start, _vertex(graph, words[1]), {"weight": float(words[2])} if weighted else {}))


def _add_matrix_cells(graph: Network, words: list[str], before: int, first_mode: int) -> None:
    for position, word in enumerate(words, before):
        row, column = divmod(position, max(1, len(graph.vertices) - first_mode))
        if float(word):
            graph.edges.append((_vertex(graph, str(row + 1)), first_mode + column + 1, {"weight": float(word)}))


FORMAT = document_format("Pajek", _parse, ("paj",), r"(?:%[^\r\n]*[\r\n]\s*)*\*(?:vertices|network)\s")
