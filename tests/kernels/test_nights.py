"""Night after night with `refine` and `previous`, against cold runs. `pytest -s` prints the lags in docs/quality.md."""

import random

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from nslpa_spark.solve import schedule
from scripts.experiments import model
from tests import reference
from tests.graphs import by_key, earlier_rows, planted, rows_of, whole_of

NIGHTS = 25


def night(rows, earlier, partitions, **options):
    whole = whole_of(rows)
    labels, solution = model.run(whole, earlier_rows(earlier, ()), refine=True, partitions=partitions, **options)
    assert solution.work.converged
    return by_key(whole, labels), solution.work.changes


def assert_keeps_up(rows, partitions, churn):
    """Each night replaces a share of the rows: half by random ones, and half by ones that close a triangle."""
    draw, vertices, count = random.Random(1), sorted({end for row in rows for end in row}), int(churn * len(rows) / 2)
    labels, lags, moved = night(rows, None, partitions)[0], [], []
    for _ in range(NIGHTS):
        draw.shuffle(rows)
        beside = dict([*rows, *(row[::-1] for row in rows[::2])])
        closing = [(u, beside.get(v, v)) for u, v in draw.sample(rows, count)]
        rows = rows[2 * count :] + closing + [tuple(draw.sample(vertices, 2)) for _ in range(count)]
        graph, cold = nx.Graph([(u, v) for u, v in rows if u != v]), night(rows, None, partitions)[0]
        labels, changes = night(rows, labels, partitions)
        scores = [nx.community.modularity(graph, groups_in(graph, found)) for found in (cold, labels)]
        lags.append(scores[0] - scores[1])
        moved.append(changes)
    print(f"lag from {min(lags):.4f} to {max(lags):.4f}, mean {np.mean(lags):.4f}")
    assert max(lags) < 0.01
    assert min(moved) > 0
    for found in (cold, labels):
        again, changes = night(rows, found, partitions)
        assert (reference.groups(again), changes) == (reference.groups(found), 0)


def groups_in(graph, labels):
    return reference.groups({vertex: labels[vertex] for vertex in graph})


@pytest.fixture(autouse=True)
def as_a_large_graph(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 1)


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_generated_graph_with_hubs_keeps_up(partitions):
    assert_keeps_up(rows_of(nx.powerlaw_cluster_graph(2000, 2, 0.7, seed=0)), partitions, churn=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("partitions", [pytest.param(1, marks=pytest.mark.slow), 4])
@pytest.mark.parametrize("name", ["paper/PGP.tsv", pytest.param("real/ca-CondMat.tsv.gz", marks=pytest.mark.slow)])
def test_a_public_graph_keeps_up(graphs, name, partitions):
    assert_keeps_up(list(map(tuple, pd.read_csv(graphs / name, sep="\t").to_numpy().tolist())), partitions, churn=0.01)


@pytest.mark.parametrize("partitions", [1, 4])
def test_what_one_noisy_night_has_merged_is_cut_again(partitions):
    rows, draw = planted(20, 25), random.Random(0)
    noise = [(draw.randrange(25), 25 + draw.randrange(25)) for _ in range(120)]
    first, _ = night(rows, None, partitions)
    noisy, _ = night(rows + noise, first, partitions)
    quiet, _ = night(rows, noisy, partitions)
    assert [len({labels[vertex] for vertex in range(50)}) for labels in (first, noisy, quiet)] == [2, 1, 2]
    assert reference.groups(quiet) == reference.groups(first)


@pytest.mark.parametrize("room", [1, 2_000_000])
def test_a_better_grouping_takes_over_although_the_trees_mix_the_two(monkeypatch, room):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", room)
    shuffled = np.random.default_rng(5).permutation(4000).tolist()
    weaker, stronger = (rows_of(nx.planted_partition_graph(10, 400, degree / 400, 0, degree)) for degree in (14, 16))
    weaker = [(shuffled[u], shuffled[v]) for u, v in weaker]
    graph, earlier = nx.Graph(weaker + stronger), night(weaker, None, 4)[0]
    cold, warm = (night(weaker + stronger, start, 4)[0] for start in (None, earlier))
    scores = [nx.community.modularity(graph, groups_in(graph, labels)) for labels in (cold, warm)]
    assert scores[1] > scores[0] - 0.01


@pytest.mark.parametrize("seed", [4, 9, 11])
def test_communities_that_catch_up_by_moves_do_not_give_way_to_the_draft(seed):
    rows, draw = rows_of(nx.powerlaw_cluster_graph(1000, 4, 0.3, seed=seed)), random.Random(seed)
    earlier, count = night(rows, None, 4)[0], int(0.03 * len(rows))
    rows = draw.sample(rows, len(rows) - count) + [tuple(draw.sample(range(1000), 2)) for _ in range(count)]
    cold, warm = (night(rows, start, 4)[0] for start in (None, earlier))

    def share_kept_together(labels):
        return pd.crosstab(pd.Series(earlier), pd.Series(labels)).max(axis=1).sum() / len(earlier)

    assert share_kept_together(cold) < 0.6
    assert share_kept_together(warm) > 0.9


def test_a_draft_that_runs_out_of_supersteps_is_warned_of():
    rows = planted(20, 25)
    earlier = earlier_rows(night(rows, None, 4, c=0.0)[0])
    for most, warned in ((2, True), (200, False)):
        graph = model.graph_of(whole_of(rows), earlier, refine=True, partitions=4, c=0.0, max_supersteps=most)
        assert model.trial(graph).solution.work.converged
        assert any("ran out of supersteps" in warning for warning in graph.context.progress.warnings) == warned
