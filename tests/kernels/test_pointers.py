"""The trees from which a refinement in several partitions starts."""

import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.pointers import pointers
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.objective import Modularity
from nslpa_spark.solve.assignment import Assignment
from nslpa_spark.solve.trees import along_trees
from scripts.experiments import model
from tests import reference
from tests.graphs import any_rows, clique, grid, rising_path, strengths, whole_of


@given(any_rows, strengths)
def test_a_vertex_points_along_its_heaviest_discounted_vote_if_that_says_enough(rows, c):
    whole, graph = whole_of(rows), reference.graph_of(rows)
    for vertex, target in zip(whole.keys.tolist(), pointers(whole, whole.degrees, c, 0).tolist(), strict=True):
        weights = {other: float(graph[vertex][other].get("weight", 1)) for other in graph[vertex]}
        shared = {other: len(set(graph[vertex]) & set(graph[other])) for other in weights}
        votes = {other: weights[other] * (1 + c * shared[other]) / math.sqrt(len(graph[other])) for other in weights}
        best = [other for other in votes if 0 < votes[other] >= max(votes.values()) * (1 - 1e-12)]
        share = {other: 1 if shared[other] else weights[other] / sum(weights.values()) for other in best}
        if target == vertex:
            assert not best or min(share.values()) < 0.5 + 1e-12
        else:
            assert share[target] > 0.5 - 1e-12


def trees_of(rows, partitions, resolution=1.0):
    view = model.graph_of(whole_of(rows), partitions=partitions, refine=True)
    rule = Rule(1.0, 0, Modularity(view.packed.total_vote(1.0), resolution))
    labels = along_trees(Assignment(view.context, view.packed), rule)[0].labels
    owned = [inbox.one(Labels) for inbox in view.exchange.inboxes(labels)]
    return {key: label for own in owned for key, label in np.c_[own.key, own.label].tolist()}


WINDMILLS = [(hub, hub + blade) for hub in range(0, 700, 7) for blade in range(1, 7)]
WINDMILLS += [row for first in range(0, 700, 7) for row in clique(range(first + 1, first + 3))]


def test_trees_stay_inside_components_whatever_the_partitions():
    found = trees_of(WINDMILLS, 2)
    assert found == trees_of(WINDMILLS, 13)
    assert all(label // 7 == key // 7 for key, label in found.items())
    assert len(reference.groups(found)) <= 200  # the leaves follow their hub, and at most the triangle stands apart


@pytest.mark.parametrize(("rows", "resolution"), [(WINDMILLS, 50.0), (grid(20), 1.0)], ids=["heavy", "no triangle"])
def test_vertices_stay_single_where_trees_would_mislead(rows, resolution):
    assert trees_of(rows, 3, resolution) == {vertex: vertex for vertex in nx.Graph(rows)}


def test_a_chain_of_pointers_counts_as_the_labels_that_it_leaves():
    rows = [*rising_path(600), (0, 2, 0.5)]
    view = model.graph_of(whole_of(rows), partitions=3, refine=True)
    _, count = along_trees(Assignment(view.context, view.packed), Rule(1.0, 0, Modularity(view.packed.total_vote(1.0))))
    assert count == len(reference.groups(trees_of(rows, 3))) > 590
