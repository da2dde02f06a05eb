"""Updates under refine and size limits that stay near their changes. The limits are cut, so that small graphs do."""

import random
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations, pairwise
from types import SimpleNamespace

import networkx as nx
import pytest

from nslpa_spark import detect_communities, update_communities
from nslpa_spark.graph.vertices import read_vertices
from nslpa_spark.outputs import touched_levels
from nslpa_spark.solve import contraction, incremental, region, region_task, schedule
from nslpa_spark.solve.evidence import LEAD_UNITS, CommunityLinks
from tests import reference
from tests.engine.conftest import labels_of, persisted
from tests.engine.test_beyond import checked_levels
from tests.graphs import clique, planted, rows_of
from tests.kernels.test_beyond import assert_within
from tests.updates.local import LocalState, SparkLikeExchange
from tests.updates.test_every_option import DRAWS, FIRST, Drawn, check_level_ids, ids_of
from tests.updates.test_spark import changes_of

SEED_APART = 161  # fixed vertices hold a community together, and the batch gives it fewer levels than the others


@pytest.fixture(autouse=True)
def as_large_graphs(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 2)
    monkeypatch.setattr(incremental, "REBUILD_SHARE", 100)


class DrawnForRegions(Drawn):
    """Every other graph is large enough for a region to be a small part of it."""

    def __init__(self, seed):
        super().__init__(seed)
        draw, options = self.draw, self.options
        if draw.random() < 0.5:
            options |= {"min_size": None, "max_size": None}
        if not (options["min_size"] or options["max_size"]):
            options |= {"refine": True, "resolution": options.get("resolution", 1.0)}
        options["max_memberships"] = 1
        if seed % 2:
            graph = nx.powerlaw_cluster_graph(self.size + 100, draw.choice([1, 2]), 0.5, seed=seed)
            self.rows += [(*self.as_row(u, v), *draw.choice(self.weights)) for u, v in graph.edges]
            self.size += 100

    def batch(self):
        """Most are small."""
        if self.draw.random() < 0.3:
            return super().batch()
        draw, ends = self.draw, range(self.size + 2)
        removed = draw.sample(self.rows, min(len(self.rows), draw.choice([0, 1, 3])))
        added = [(*self.as_row(*draw.sample(ends, 2)), *draw.choice(self.weights)) for _ in range(draw.choice([0, 3]))]
        self.rows = [*(Counter(self.rows) + Counter(added) - Counter(removed)).elements()]
        return added, removed


def stored_columns(state, name):
    tables = [
        read_vertices(inbox, state.weighted) for inbox in state.exchange.inboxes(*state.stored("vertices", "changes"))
    ]
    return {
        key: value
        for table in tables
        for key, value in zip(table.key.tolist(), getattr(table, name).tolist(), strict=True)
    }


def check_depths(state, graph, labels, fixed):
    depths = stored_columns(state, "depth")
    for group in reference.groups(labels):
        roots = {v for v in group if not any(u in group and depths[u] < depths[v] for u in graph[v])}
        assert roots == group & set(fixed) or (len(roots) == 1 and group.isdisjoint(fixed))
        assert roots == {v for v in group if depths[v] == 0}


def check_leads(state, graph, labels, resolution):
    """No stored lead, less the drift, is above the true one."""
    leads, strength, volumes = stored_columns(state, "lead"), dict(graph.degree(weight="weight")), defaultdict(int)
    for vertex in graph:
        volumes[labels[vertex]] += strength[vertex]
    scale = Fraction(resolution) / (sum(strength.values()) or 1)
    for vertex in (vertex for vertex in graph if strength[vertex]):
        votes = reference.scores(graph, labels, vertex, 0)
        own = votes.pop(labels[vertex], 0)
        rival = max([0, *(vote - scale * strength[vertex] * volumes[label] for label, vote in votes.items())])
        assert leads[vertex] / LEAD_UNITS - state.outcome.evidence.drift <= (own - rival) / strength[vertex] + 1e-9


def check_links(state, graph, labels):
    smallest, weights, edges = (
        {labels[min(group)]: min(group) for group in reference.groups(labels)},
        Counter(),
        Counter(),
    )
    for u, v, weight in graph.edges(data="weight"):
        if labels[u] != labels[v]:
            pair = tuple(sorted((smallest[labels[u]], smallest[labels[v]])))
            weights[pair], edges[pair] = weights[pair] + weight, edges[pair] + 1
    (inbox,) = state.exchange.inboxes(state.tables["changes"].only(CommunityLinks))
    rows = zip(*(column.tolist() for column in inbox.joined(CommunityLinks)), strict=True)
    assert sorted(rows) == [
        (*pair, pytest.approx(weights[pair], rel=1e-6, abs=0), edges[pair]) for pair in sorted(edges)
    ]


@pytest.mark.parametrize("seed", range(FIRST, FIRST + 5 * DRAWS) or [*range(12), SEED_APART])
def test_drawn_batches_keep_every_promise_and_leave_true_evidence(seed, monkeypatch):
    mirror = DrawnForRegions(seed)
    monkeypatch.setattr(region, "LOW_DEGREE", mirror.draw.choice([1, 4, 256]))
    monkeypatch.setattr(region, "SPARE_ARCS", mirror.draw.choice([0, region.SPARE_ARCS, 1]))
    given = mirror.rows, mirror.weighted, mirror.listed, mirror.earlier, mirror.fixed
    state, options = LocalState(*given, exchange=SparkLikeExchange, **mirror.options), mirror.options
    levels, used = mirror.check_result(state.rows, state.report), set()
    for _ in range(6):
        before, used = levels, used | ids_of(levels)
        state.update(*mirror.batch())
        levels, graph = mirror.check_result(state.rows, state.report), mirror.graph()
        mirror.check_changes(before[0], levels[0], state.moved, state.events)
        check_level_ids(before, levels, used, mirror.options)
        groups = {levels[0][min(group)]: group for group in reference.groups(levels[0])}
        for community, _, edges, conductance in state.rows("summary"):
            assert edges == graph.subgraph(groups[community]).number_of_edges()
            assert conductance == pytest.approx(reference.conductance(graph, groups[community]), rel=1e-6, abs=1e-300)
        if evidence := state.outcome.evidence:
            check_depths(state, graph, levels[0], mirror.fixed)
            if options.get("refine") and not evidence.limit_has_acted:
                check_links(state, graph, levels[0])
            if options.get("refine") and not options["bipartite"]:
                check_leads(state, graph, levels[0], options["resolution"])


@pytest.mark.parametrize(
    "options",
    [
        {"refine": True},
        {"max_size": 20},
        {"refine": True, "max_size": 60, "min_size": 5, "hierarchy": True},
    ],
)
def test_a_small_batch_looks_up_few_vertices_and_never_packs_the_graph(options):
    rows, draw = planted(200, 25), random.Random(1)
    state = LocalState(rows, partitions=3, **options)
    for _ in range(5):
        before = state.index.looked_up
        state.update([tuple(draw.sample(range(5000), 2))], [rows.pop(draw.randrange(len(rows)))])
        assert "packed" not in vars(state.graph)
        assert state.index.looked_up - before < 500


def one_community(rows, monkeypatch):
    """So low a resolution keeps the graph whole. The clique has its root. It also lists the rounds of an update."""
    rows, rounds = [*clique(range(-40, 0)), *rows], []
    state = LocalState(rows, refine=True, resolution=1e-9, partitions=2, earlier={v: 0 for row in rows for v in row})
    monkeypatch.setattr(region, "Round", lambda *given: rounds.append(given[0]) or region_task.Round(*given))
    return state, rounds


def test_a_directed_state_has_no_region_and_takes_a_pass_over_the_graph():
    rows = list(nx.ring_of_cliques(6, 5).edges)
    state = LocalState(rows, refine=True, directed=True)
    state.update([(0, 7)])
    assert not state.graph.is_rebuild
    expected = reference.directed_modularity(reference.directed_graph([*rows, (0, 7)]), state.communities)
    assert state.report.modularity == pytest.approx(expected)


def test_a_long_branch_that_comes_loose_takes_few_rounds(monkeypatch):
    state, rounds = one_community([(v - 1, v) for v in range(300)], monkeypatch)
    state.update([], [(9, 10)])
    assert state.outcome.solution.is_near
    assert reference.groups(state.communities) == {frozenset(range(-40, 10)), frozenset(range(10, 300))}
    assert max(rounds) <= 6


def test_a_short_branch_that_comes_loose_does_not_draw_in_all_that_is_as_deep(monkeypatch):
    short, long = [(-1, 1000), *pairwise(range(1000, 1005))], [(v - 1, v) for v in range(900)]
    state, _ = one_community([*short, *long], monkeypatch)
    state.update([], [(1000, 1001)])
    assert frozenset(range(1001, 1005)) in reference.groups(state.communities)
    assert state.index.looked_up < 20


def test_a_vertex_that_the_region_still_supports_is_not_looked_up(monkeypatch):
    """Vertex 2 has too many leaves to be looked up as an end. It loses its edge to vertex 0, and gains one to 1."""
    leaves = [(2, leaf) for leaf in range(100, 134)]
    state, rounds = one_community([(-1, 0), (-1, 1), (0, 2), *leaves], monkeypatch)
    monkeypatch.setattr(region_task, "may_be_active", lambda table, *_: table.key < -100)  # only the depths count
    monkeypatch.setattr(region, "may_be_active", region_task.may_be_active)
    state.update([(1, 2)], [(0, 2)])
    assert len(reference.groups(state.communities)) == 1
    assert rounds == [1]


def test_a_vertex_moves_when_edges_far_from_it_make_its_community_the_larger():
    """Vertex 100 is tied between two cliques, so only their volumes decide."""
    cliques = rows_of(nx.disjoint_union_all([nx.complete_graph(8)] * 6))
    state = LocalState([*cliques, (100, 0), (100, 8)], refine=True, partitions=2)
    home, other = (0, 8) if state.communities[100] == state.communities[0] else (8, 0)
    state.update([(200, home + 1), (200, home + 2)])
    assert state.outcome.solution.is_near
    assert state.communities[100] == state.communities[other]


def test_two_communities_merge_when_the_rest_of_the_graph_has_grown():
    """One edge beats the null model's 13 * 13 / total once the total is above 169."""
    pair = rows_of(nx.barbell_graph(4, 0))
    far = [(u + 10, v + 10) for u, v in rows_of(nx.complete_graph(12))]
    state = LocalState([*pair, *far], refine=True, partitions=2)
    assert state.communities[0] != state.communities[7]
    state.update([(30, vertex) for vertex in range(10, 16)])
    assert state.outcome.solution.is_near
    assert state.communities[0] == state.communities[7]


def test_a_vertex_moves_when_it_loses_an_edge_while_its_heavy_rival_shrinks(monkeypatch):
    monkeypatch.setattr(region, "LOW_DEGREE", 4)
    rival = [(u, v, 600_000 / 90) for u, v in combinations(range(10), 2)]
    home = [(u, v, 1.0) for u, v in combinations(range(100, 140), 2)]
    own = [(99, 100, 20.0), (99, 0, 60.5), *((99, u, 0.5) for u in range(101, 140))]
    far = [(u + 1000, v + 1000, 400_000 / 425 / 56) for u, v in nx.caveman_graph(425, 8).edges]
    state = LocalState([*rival, *home, *own, *far], weighted=True, refine=True)
    assert state.communities[99] == state.communities[120]
    state.update([], [own[0], *(row for row in rival if row[1] - row[0] in (1, 5, 9))])
    assert state.outcome.solution.is_near
    assert state.communities[99] == state.communities[0]


def test_a_batch_that_only_repeats_edges_leaves_every_level_as_it_is():
    rows, draw = list(nx.powerlaw_cluster_graph(6000, 3, 0.7, seed=1).edges), random.Random(1)
    state = LocalState(rows, refine=True, hierarchy=True, max_size=200)
    levels = sorted(state.rows("hierarchy"))
    for _ in range(3):
        state.update(draw.sample(rows, 3))
        assert "packed" not in vars(state.graph)
        assert sorted(state.rows("hierarchy")) == levels


def test_levels_are_mended_on_the_inner_edges_of_the_ends_communities_alone(monkeypatch):
    """The new edge closes a triangle with a vertex of a third community, and a task has room for no further edge."""
    rows = planted(200, 25)
    state = LocalState(rows, partitions=3, refine=True, hierarchy=True, max_size=60)
    graph, labels = reference.graph_of(rows), state.communities
    ends = next(
        pair
        for third in graph
        for pair in combinations(graph[third], 2)
        if len({labels[vertex] for vertex in (third, *pair)}) == 3 and not graph.has_edge(*pair)
    )
    groups = [[vertex for vertex in graph if labels[vertex] == labels[end]] for end in ends]
    inner = sum(graph.subgraph(group).number_of_edges() for group in groups)
    room = inner + sum(graph.degree[end] + 1 for end in ends)
    assert 2 * room < sum(graph.degree[vertex] for group in groups for vertex in group)

    mended, graph_of = [], touched_levels._graph_of
    monkeypatch.setattr(touched_levels, "_graph_of", lambda *given: mended.append(graph_of(*given)) or mended[-1])
    monkeypatch.setattr(touched_levels, "sizing", SimpleNamespace(single_task_edges=lambda options: room))
    state.update([ends])
    assert state.communities == labels
    assert (set(mended[0].keys), len(mended[0].neighbours)) == ({*groups[0], *groups[1]}, 2 * inner)


@pytest.mark.parametrize("seed", range(3))
def test_a_giant_keeps_its_parts_when_another_one_shrinks(monkeypatch, seed):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 10)
    monkeypatch.setattr(contraction, "default_partitions", lambda edges, _: 1 if edges <= 600 else 1 + edges // 300)
    own = list(nx.gnm_random_graph(100, 300, seed=seed).edges)
    other = [(u + 100, v + 100) for u, v in nx.gnm_random_graph(100, 300, seed=seed + 50).edges]
    state = LocalState(own + other, refine=True, resolution=0.05, hierarchy=True, leaf_size=60, partitions=4)

    def parts():
        rows = state.rows("hierarchy")
        return reference.groups({vertex: part for vertex, level, part, _ in rows if level == 1 and vertex < 100})

    before = parts()
    state.update([], other[:250])
    assert len(before) > 2
    assert parts() == before


def test_the_report_counts_what_each_limit_has_mended_after_another_has_acted():
    state = LocalState(rows_of(nx.caveman_graph(30, 8)), min_size=3, max_size=12)
    state.update([(900, 901)])
    state.update([(new, member) for new in range(500, 510) for member in range(8)])
    state.update([(new, new + 1) for new in range(600, 610, 2)])
    assert state.outcome.solution.is_near
    bounds = state.report.size_bounds
    assert bounds["too_large"] == 1
    assert bounds["too_small"] == 6


def test_a_state_whose_limit_has_acted_is_rebuilt_once_much_has_changed(monkeypatch):
    monkeypatch.setattr(incremental, "REBUILD_SHARE", 0.05)
    state, pairs = LocalState(rows_of(nx.caveman_graph(30, 8)), min_size=3), [(v, v + 1) for v in range(600, 660, 2)]
    state.update(pairs)
    assert state.report.size_bounds["too_small"] == 30
    state.update([], pairs)
    assert state.report.size_bounds["too_small"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"refine": True, "hierarchy": True},
        pytest.param({"refine": True, "hierarchy": True, "max_size": 40, "min_size": 4}, marks=pytest.mark.slow),
        pytest.param({"max_size": 10}, marks=pytest.mark.slow),
    ],
)
def test_on_spark_the_evidence_lasts_from_update_to_update(spark, tmp_path, monkeypatch, options):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 1000)
    draw, held = random.Random(2), persisted(spark)
    rows = [(f"v{u}", f"v{v}", draw.choice([0.5, 1.0, 2.5])) for u, v in planted(60, 15)]

    def frame(added, removed=()):
        return changes_of(spark, added, removed, id_type="string", weighted=True)

    detect_communities(
        frame(rows).drop("_change_type"), weight="w", state=tmp_path, partitions=3, **options
    ).unpersist()
    for added in ([("v1", "new", 1.0), ("v20", "v500", 30.0)], [("v20", "v700", 50.0)]):
        removed, rows = rows[:2], [*rows[2:], *added]
        with update_communities(frame(added, removed), state=tmp_path) as result:
            assert "pack" not in result.report.seconds
            graph, labels = reference.graph_of(rows), labels_of(result)
            assert result.report.carry_over["moved_vertices"]
            assert result.report.modularity == pytest.approx(reference.modularity(graph, labels), abs=1e-12)
            assert_within(graph, labels, options.get("min_size"), options.get("max_size"))
            if "max_size" not in options:
                reference.assert_refined(graph, labels)
            if "hierarchy" in options:
                checked_levels(list(map(tuple, result.hierarchy.collect())), result.report, graph, labels)
    assert persisted(spark) <= held
