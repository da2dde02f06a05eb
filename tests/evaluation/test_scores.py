import random
from decimal import Decimal, localcontext
from fractions import Fraction
from math import comb
from statistics import mean

import networkx as nx
import pytest
from pyspark.sql import functions as F
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from nslpa_spark.errors import InputError
from nslpa_spark.evaluation.agreement import agreement
from nslpa_spark.evaluation.scores import Scores, evaluate
from tests.evaluation.frames import EDGES, WEIGHTED, assignment, clique, frame, labelled

CELLS = "community long, group long, size long"


def close(value):
    return pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("weight", [None, "w"])
def test_scores_agree_with_networkx_and_scikit_learn(spark, weight):
    rng = random.Random(3)
    rows = [(rng.randrange(40), rng.randrange(40), rng.choice([0, rng.random(), 7.5])) for _ in range(300)]
    graph = nx.empty_graph(40)
    for u, v, w in rows:
        if u != v:
            graph.add_edge(u, v, w=w + graph.get_edge_data(u, v, {"w": 0})["w"])
    labels = {v: rng.choice("aaaaaabcd") for v in graph}
    truth = {v: labels[v] if rng.random() < 0.6 else "e" for v in range(5, 40)}
    groups = list(nx.utils.groups(labels).values())
    ours, theirs = [labels[v] for v in truth], list(truth.values())
    inside = sum(graph.subgraph(group).size(weight) for group in groups)
    scores = evaluate(
        frame(spark, [*rows, (None, 1, 1.0)], WEIGHTED),
        assignment(spark, labels, "id int, community string"),
        truth=assignment(spark, truth | {0: None, 99: "a"}, "id string, community string"),
        weight=weight,
        skip_invalid=True,
    )
    assert scores == Scores(
        vertices=40,
        edges=graph.size(),
        communities=4,
        modularity=close(nx.community.modularity(graph, groups, weight=weight)),
        coverage=close(inside / graph.size(weight) if weight else nx.community.partition_quality(graph, groups)[0]),
        conductance=close(mean(nx.conductance(graph, group, weight=weight) for group in groups)),
        nmi=close(normalized_mutual_info_score(theirs, ours)),
        ari=close(adjusted_rand_score(theirs, ours)),
        truth_vertices=35,
    )


@pytest.mark.everywhere
def test_two_triangles_and_an_isolated_vertex_with_binary_ids(spark):
    def binary(table, *names):
        return table.withColumns({name: F.col(name).cast("string").cast("binary") for name in names})

    edges = binary(frame(spark, [*clique([1, 2, 3]), *clique([4, 5, 6]), (3, 4)], EDGES), "src", "dst")
    result = binary(assignment(spark, labelled([1, 2, 3], [4, 5, 6], [7])), "id", "community")
    assert evaluate(edges, result) == Scores(7, 7, 3, close(5 / 14), close(6 / 7), close(2 / 21))


@pytest.mark.parametrize(
    ("edges", "labels", "expected"),
    [
        ([], {}, Scores(0, 0, 0, 0, 0, 0)),
        ([(1, 1)], {1: 0}, Scores(1, 0, 1, 0, 0, 0)),
        ([(1, 2), (2, 3)], {1: 0, 2: 0, 3: 0}, Scores(3, 2, 1, 0, 1, 0)),
        ([(1, 2)], {1: 0, 2: 1}, Scores(2, 1, 2, -0.5, 0, 1)),
    ],
    ids=["empty", "a loop", "one community", "all alone"],
)
def test_degenerate_graphs(spark, edges, labels, expected):
    assert evaluate(frame(spark, edges, EDGES), assignment(spark, labels)) == expected


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [([0], [0]), ([0, 0, 0], [1, 1, 1]), ([0, 1, 2], [2, 1, 0]), ([0, 0, 0], [0, 1, 2]), ([0, 0, 1, 1], [0, 1, 0, 1])],
)
def test_degenerate_agreements_follow_scikit_learn(spark, ours, theirs):
    cells = frame(spark, [(a, b, 1) for a, b in zip(ours, theirs, strict=True)], CELLS)
    expected = normalized_mutual_info_score(theirs, ours), adjusted_rand_score(theirs, ours)
    assert agreement(cells, len(ours)) == close(expected)


@pytest.mark.parametrize("table", [[[6 * 10**9, 10**9], [5 * 10**8, 4 * 10**9]], [[10**9, 1], [2, 3]]])
def test_agreement_of_billions_matches_the_textbook_formulas_in_exact_arithmetic(spark, table):
    cells = [(i, j, table[i][j]) for i in (0, 1) for j in (0, 1)]
    rows, columns = [sum(row) for row in table], [sum(column) for column in zip(*table, strict=True)]
    n = sum(rows)
    with localcontext() as context:
        context.prec = 60
        mutual = sum(Decimal(x) / n * (Decimal(x * n) / (rows[i] * columns[j])).ln() for i, j, x in cells)
        nmi = float(2 * mutual / sum(Decimal(x) / n * (Decimal(n) / x).ln() for x in rows + columns))
    a, b = (sum(comb(x, 2) for x in margin) for margin in (rows, columns))
    chance = Fraction(a * b, comb(n, 2))
    ari = float((sum(comb(x, 2) for *_, x in cells) - chance) / (Fraction(a + b, 2) - chance))
    assert agreement(frame(spark, cells, CELLS), n) == pytest.approx((nmi, ari), abs=1e-12)


def test_a_faulty_result_or_truth_is_refused(spark):
    edges = frame(spark, [(1, 2), (2, 3)], EDGES)
    result, truth = assignment(spark, [(1, 0), (1, 1), (2, None), (None, 0)]), assignment(spark, [(2, 0), (2, 1)])
    faults = "missing.* 3.*more than once.* 1.*null community.* 2.*null id"
    with pytest.raises(InputError, match=faults):
        evaluate(edges, result, truth=truth)
    with pytest.raises(InputError, match="names no vertex"):
        evaluate(edges, assignment(spark, {1: 0, 2: 0, 3: 0}), truth=assignment(spark, {4: 0}))
