"""The steps of an update, without Spark."""

import copy
import os
import random

import networkx as nx
import pytest

from nslpa_spark.graph import views
from nslpa_spark.graph.changes import BatchStatistics
from nslpa_spark.kernels import repair
from nslpa_spark.solve import incremental, reconnect, schedule
from tests import reference
from tests.graphs import clique, planted, rising_path
from tests.updates.local import LocalState, SparkLikeExchange
from tests.updates.mirror import Mirror

DRAWS = 8 * int(os.environ.get("NSLPA_DRAWS", "8"))
both_ways = pytest.mark.parametrize("partitions", [1, 3])


def state_of(mirror):
    return LocalState(
        mirror.rows,
        mirror.weighted,
        mirror.listed,
        mirror.earlier,
        mirror.fixed,
        exchange=SparkLikeExchange,
        **mirror.options,
    )


@pytest.mark.parametrize("seed", range(DRAWS))
def test_after_each_drawn_batch_the_state_is_that_of_the_whole_graph(seed, monkeypatch):
    mirror = Mirror(seed)
    monkeypatch.setattr(views, "COMPACTION_SHARE", mirror.draw.choice([0.125, 1, 100]))
    monkeypatch.setattr(incremental, "REBUILD_SHARE", mirror.draw.choice([0.05, 100]))
    monkeypatch.setattr(reconnect, "NEAR_ARCS", mirror.draw.choice([40, 10**5, 10**5]))
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", mirror.draw.choice([4, 10**6]))
    state, used = state_of(mirror), set()
    mirror.check_stored(*state.stored_rows())
    for _ in range(8):
        before, twin, (added, removed) = state.communities, copy.deepcopy(state), mirror.batch()
        used |= {*before.values()}
        after = state.update(added, removed).communities
        mirror.check(before, after, state.moved, state.events, state.report.modularity)
        mirror.check_stored(*state.stored_rows())
        assert not {after[v] for v in after if after[v] not in map(after.get, mirror.fixed)} & used - {*before.values()}
        graph = mirror.graph()
        assert sorted(community for community, *_ in state.rows("summary")) == sorted({*after.values()})
        for community, size, inner, conductance in state.rows("summary"):
            group = {vertex for vertex in after if after[vertex] == community}
            assert (size, inner) == (len(group), graph.subgraph(group).size())
            assert conductance == pytest.approx(reference.conductance(graph, group), rel=1e-9, abs=0)
        closed = {
            v: 20 * count // (d * (d - 1)) for v, count in nx.triangles(graph).items() if (d := len(graph[v])) > 1
        }
        if mirror.options["c"] and after:
            assert list(state.report.clustering_histogram) == [
                sum(min(9, tenth) == i for tenth in closed.values()) for i in range(10)
            ]
        twin.update(random.sample(added, len(added)), removed[::-1])
        assert (twin.communities, twin.events) == (after, state.events)
        assert twin.report.modularity == state.report.modularity


@both_ways
def test_a_community_that_is_cut_in_two_leaves_its_id_to_the_larger_part(partitions):
    small, large = range(3), range(3, 8)
    state = LocalState(
        [*clique(small), *clique(large), (2, 3)], earlier=dict.fromkeys(range(8), 0), partitions=partitions
    )
    (ours,) = set(state.communities.values())
    state.update(removed=[(3, 2)])
    assert state.moved == {(vertex, ours + 1, ours) for vertex in small}
    assert state.events == {("split", ours + 1, ours, 3)}


@both_ways
def test_communities_are_born_merge_and_end(partitions):
    state = LocalState([*clique(range(6)), (6, 7), (8, 9)], partitions=partitions)
    state.update([*clique(range(20, 24)), *((u, v) for u in (6, 7) for v in range(4))], [(8, 9)])
    assert state.events == {("born", 3, None, 4), ("merged", 1, 0, 2), ("ended", 2, None, 2)}
    assert state.moved == {*((v, 3, None) for v in range(20, 24)), (6, 0, 1), (7, 0, 1), (8, None, 2), (9, None, 2)}


@both_ways
def test_an_edge_lasts_while_any_of_its_rows_does_and_a_delete_must_match_one(partitions):
    state = LocalState([(1, 2, 5.0), (2, 1, 7.0), (2, 3, 1.0)], weighted=True, partitions=partitions)
    state.update([(8, 9, 1.0)], [(1, 2, 7.0), (2, 3, 2.0), (2, 3, 2.0), (3, 3, 1.0), (8, 9, 1.0)])
    assert state.applied.total(BatchStatistics).missing == 3
    assert state.stored_rows()[0] == dict.fromkeys([(1, 2, 5.0), (2, 1, 5.0), (2, 3, 1.0), (3, 2, 1.0)], 1)
    assert not state.moved


@both_ways
def test_a_small_batch_looks_up_few_vertices_and_leaves_the_index(partitions):
    rows = planted(200, 25)
    state = LocalState(rows, partitions=partitions)
    index = state.index
    state.update([(0, 4000), (30, 31)], [rows[100], rows[9000]])
    assert state.index is index
    assert 8 <= index.looked_up < 200


def test_a_hub_sends_no_list_for_each_of_its_new_edges(monkeypatch):
    sent, wedges = [], repair.wedges
    monkeypatch.setattr(repair, "wedges", lambda *given: sent.append(len((made := wedges(*given)).u)) or made)
    state = LocalState([(0, leaf) for leaf in range(1, 3000)], partitions=3)
    state.update([(0, leaf) for leaf in range(3000, 4000)] + [(1, 2)])
    assert 1000 < sum(sent) < 10_000
    assert {arc for arc, overlap in state.stored_rows()[1].items() if overlap} == {
        *nx.DiGraph(nx.complete_graph(3)).edges
    }


@both_ways
def test_a_label_with_a_long_way_to_go_is_left_to_a_whole_run(partitions):
    rows = rising_path(60)
    earlier = {vertex: int(vertex > 59) for vertex in range(61)}
    more = [(59, 60, 100.0), (60, 61, 200.0), (61, 62, 300.0)]
    state = LocalState([*rows[:-1], *more[1:]], True, earlier=earlier | {61: 1, 62: 1}, partitions=partitions)
    state.update(more[:1])
    reference.assert_converged(reference.graph_of([*rows[:-1], *more]), state.communities)
    assert (state.rebuilds, len(state.moved)) == (1, 3)
