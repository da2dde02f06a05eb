"""Tables that are no edge lists: telling them apart, and reading them."""

import random

import networkx as nx
import pytest

from nslpa_spark.errors import InputError
from nslpa_spark.io.sources import ReadOptions, names, read_edges
from nslpa_spark.io.sources.request import Request
from nslpa_spark.io.sources.text import shapes
from nslpa_spark.io.sources.text.sniff import sniff_delimited
from tests.sources.rows import rows

GRAPH = nx.gnm_random_graph(12, 20, seed=3)
TABLE = nx.to_pandas_adjacency(GRAPH, dtype=int)
NAMED = TABLE.rename(index="v{}".format, columns="v{}".format)


def lines(table, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in table)


def nearest(count, of, name=str):
    draw = random.Random(1)
    return lines([name(v), *(name((v + step) % of) for step in draw.sample(range(1, of), 3))] for v in range(count))


def verdict(text, is_all=True):
    """`matrix`, `edges`, or the refusal."""
    try:
        layout = sniff_delimited(text, request := Request("f"))
        if shapes.is_matrix(layout, is_all):
            return "matrix"
        shapes.refuse_other_shapes(layout, is_all, request)
        names.choose(layout.names, request, headed=layout.headed)
    except InputError as error:
        return str(error)
    return "edges"


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(header=False, index=False),
        TABLE.to_csv(index=False),
        TABLE.to_csv(),
        (TABLE * 2.5).to_csv(sep=";", decimal=","),
        NAMED.to_csv(sep="\t", index_label="name"),
        NAMED.to_csv(index=False),
        NAMED.to_csv(sep=" ", index_label=False, quoting=2),
        TABLE.astype(float).to_csv(sep=" ", header=False, index=False, float_format="%.18e"),
        ",source,mid,target\nsource,,2,\nmid,,,3\ntarget,,,\n",
    ],
    ids=range(9),
)
def test_what_can_only_be_a_matrix_is_one(text):
    assert verdict(text) == "matrix"


@pytest.mark.parametrize(
    ("text", "is_all", "flag"),
    [
        ((TABLE * 7).to_csv(header=False, index=False), True, "--input-format matrix"),
        (TABLE[:6].to_csv(header=False, index=False), False, "--input-format matrix"),
        (NAMED[:5].rename(index="u{}".format).to_csv(), True, "--input-format matrix"),
        ("1,0.3,0.5\n0.3,1,0.2\n0.5,0.2,1\n", True, "--input-format matrix"),
        (nearest(30, 30), True, "--input-format neighbours"),
        (nearest(900, 10**6), False, "--input-format neighbours"),
        (nearest(30, 30, "doc{}".format), True, "--input-format neighbours"),
        ("V1,V2,V3,V4\n" + nearest(30, 30), True, "--input-format neighbours"),
        ("id,nn1,nn2\n1,2,3\n", True, "--input-format neighbours"),
        ("item,x1,x2,x3\n1,2,3,4\n", True, "--input-format neighbours"),
        ("1\t2,3\n2\t3\n3\t1,4\n", True, "--input-format adjlist"),
        ('source,target\n0,"[1, 2]"\n1,[]\n', True, "--input-format adjlist --header"),
        ("g1\tg2,g3\ng2\tg1,g3\ng3\tg1\n", True, "--input-format adjlist"),
        ("nn1,nn2,nn3\n1,2,3\n", True, "--input-format neighbours"),
        ("id,n1,n2\n1,2,3\n", True, "--input-format neighbours"),
        (nearest(30, 30, "{:.18e}".format), True, "--input-format neighbours"),
        (lines([v, (v + 1) % 9, 0.5, (v + 3) % 9, 0.75] for v in range(9)), True, "--input-format neighbours"),
        ("person friend\n1 10 20\n2 20 30\n", True, "--src 2 --dst 3"),
        ("1: 2 3\n2: 3 1\n", True, "--input-format adjlist"),
        ("Ann Lee Bo Chen\nBo Chen Cy Dunn\nAnn Lee Cy Dunn\n", True, "quote them"),
        ("a\tbinds\tb\nb\tbinds\tc\nc\tblocks\ta\n", True, "--src 1 --dst 3"),
        ("1 pp 2\n2 pp 3\n3 pp 1\n", True, "--src 1 --dst 3"),
    ],
    ids=range(22),
)
def test_what_may_be_something_else_stops_with_the_flag(text, is_all, flag):
    assert flag in verdict(text, is_all)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("edges", [8, 40, 900])
def test_ordinary_edge_lists_with_further_columns_pass(seed, edges):
    draw = random.Random(seed)
    graph = nx.gnm_random_graph(draw.choice([edges // 2 + 1, 2000]), edges, seed=seed)
    name = draw.choice([str, "user{}".format])
    kinds = [lambda: draw.randint(1, 5), draw.random, lambda: draw.randint(10**9, 2 * 10**9), lambda: draw.choice("xy")]
    further = draw.sample(kinds, draw.randint(1, 3))
    table = [[name(u), name(v), *(value() for value in further)] for u, v in graph.edges]
    assert verdict(lines(draw.sample(table, edges), draw.choice(", \t")), edges < 900) == "edges"


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1\n2 3 1\n3 4 1\n",
        "1,2,5\n2,3,1\n3,1,2\n",
        "ann bob friend work\nbob cy kin home\n",
        "V1 V2\n1 10 20\n2 20 30\n",
        "id,node1,node2\n1,2,3\n2,3,1\n3,1,2\n",
    ],
)
def test_tiny_edge_lists_pass(text):
    assert verdict(text) == "edges"


def test_a_named_matrix_is_read_by_its_names(spark, write):
    reading = read_edges(spark, write("Trade;;;\n;b;c;a\na;0,5;;0\nb;0;0;0,5\nc;0;0;0\n"), MATRIX, weight="weight")
    assert (rows(reading.frame), rows(reading.vertices)) == ([("a", "b", 0.5)], [("a",), ("b",), ("c",)])
    assert {frozenset(row) for row in rows(read_edges(spark, write(TABLE.to_csv())).frame)} == {
        *map(frozenset, GRAPH.edges)
    }


MATRIX = ReadOptions(input_format="matrix")


def test_a_rectangular_matrix_has_two_sides_and_a_full_one_needs_its_values(spark, write):
    reading = read_edges(spark, write("0 2 0\n3 0 0\n"), MATRIX)
    assert (reading.bipartite, rows(reading.frame), reading.vertices.count()) == (True, [(0, 1), (1, 0)], 5)
    with pytest.raises(InputError, match="'c' is not both a row and a column"):
        read_edges(spark, write(",a,b,c\na,0,1,1\nb,1,0,0\n"))
    with pytest.raises(InputError, match="--weight weight"):
        read_edges(spark, write("0 2 3\n2 0 4\n3 4 0\n"), MATRIX)


def test_networkx_adjacency_lists_are_known_by_their_opening(spark, tmp_path):
    (graph := GRAPH.copy()).add_node(99)
    nx.write_adjlist(graph, path := str(tmp_path / "lists.txt"))
    reading = read_edges(spark, path)
    assert (rows(reading.frame), rows(reading.vertices)) == (
        sorted(graph.edges, key=repr),
        sorted(((v,) for v in graph), key=repr),
    )


@pytest.mark.parametrize(
    ("file_format", "text", "edges"),
    [
        ("adjlist", "1: [2, 3]\n2\t3,\n4:\n", [(1, 2), (1, 3), (2, 3)]),
        ("adjlist", 'Ann Lee: Bo, "Cy, Jr"\nBo:\n', [("Ann Lee", "Bo"), ("Ann Lee", "Cy, Jr")]),
        ("adjlist", 'node,near\n0,"1,2"\n1,2\n', [(0, 1), (0, 2), (1, 2)]),
        ("adjlist", """a,"['b', 'c d']"\nb,[]\n""", [("a", "b"), ("a", "c d")]),
        ("adjlist", "Lee,A Wu,B\nWu,B\n", [("Lee,A", "Wu,B")]),
        (
            "matrix",
            "user,Up,Jaws\n101,1,0\n102,1,1\n103,0,1\n",
            [("101", "Up"), ("102", "Jaws"), ("102", "Up"), ("103", "Jaws")],
        ),
        ("matrix", ",a,b,c,Total\na,0,1,1,2\nb,1,0,0,1\nc,1,0,0,1\nTotal,2,1,1,4\n", [("a", "b"), ("a", "c")]),
        ("matrix", ",1,,\n1,,,1\n,,,\n,1,,\n", [(0, 1), (1, 3)]),
        ("neighbours", ",id,nn1,d1,nn2,d2\n0,5,6,0.1,7,0.2\n1,6,5,0.1,-1,\n", [(5, 6), (5, 7), (6, 5)]),
    ],
)
def test_lists_and_matrices_in_other_spellings(spark, write, file_format, text, edges):
    assert rows(read_edges(spark, write(text), ReadOptions(input_format=file_format)).frame) == edges
