"""The code of the tutorial and of the recipes runs as it is written, and gives what the text says."""

import random
import re
import shlex
import shutil

import leidenalg
import networkx as nx
import pandas as pd
import pytest

from tests import reference
from tests.cli.conftest import nslpa  # noqa: F401
from tests.conftest import ROOT
from tests.graphs import clique, planted

pytestmark = pytest.mark.platforms("classic")


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def run_python(page, folder, **names):
    """Spark's JVM does not follow a change of the working folder, so the state gets its whole path."""
    for block in blocks(page, "python"):
        exec(block.replace('state="state"', f"state={str(folder / 'state')!r}"), names)
    return names


def commands(page, folder):
    places = {"--output", "--state", "--previous", "--moved", "--events", "--profiles"}
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line)[1:]
        yield [
            folder / word if before in places or word.endswith(".csv") else word
            for before, word in zip(["", *words], words, strict=False)
        ]


def views(spark, **tables):
    for name, rows in tables.items():
        spark.createDataFrame(rows).createOrReplaceTempView(name)


def test_the_tutorial(nslpa, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    job = re.sub(r'= "', f'= "{tmp_path}/', blocks("tutorial.md", "toml")[0])
    (tmp_path / "job.toml").write_text(job)
    for command in commands("tutorial.md", tmp_path):
        nslpa(*command)
    assert pd.read_parquet(tmp_path / "moved" / "day=2026-12-02").empty
    assert len(pd.read_csv(tmp_path / "profiles.csv")) == pd.read_csv(tmp_path / "communities.csv").community.nunique()
    assert len(pd.read_csv(tmp_path / "events.csv"))


def mostly_one_ring(spark, folder, rings, **tables):
    """How many of the best-ranked communities are, when a tenth of the rings' members are known."""
    views(spark, known_fraudsters=rings.sample(frac=0.1, random_state=0)[["id"]], **tables)
    found = run_python("recipes/fraud-rings.md", folder, spark=spark)
    best = [row.community for row in found["ranked"].head(rings.ring.nunique())]
    members = found["members"].toPandas()
    found["result"].unpersist()
    members["ring"] = members.id.str.removeprefix("account:").astype(int).map(rings.set_index("id").ring)
    shares = [members.ring[members.community == ours].value_counts(normalize=True, dropna=False) for ours in best]
    return sum(share[share.index.notna()].max() > 0.5 for share in shares)


@pytest.mark.slow
def test_fraud_rings(spark, nslpa, delta, tmp_path):  # noqa: F811
    draw, rings = random.Random(1), pd.DataFrame({"id": range(90), "ring": [member // 30 for member in range(90)]})
    paid = [(*pair, 100.0) for first in (0, 30, 60) for pair in draw.sample(clique(range(first, first + 30)), 120)]
    paid += [(account, 1000 + draw.randrange(3), 9.5) for account in range(600)]
    refunded = [
        (*pair, amount) for pair in clique(range(0, 90, 3)) if pair[1] - pair[0] > 30 for amount in (0.1, 0.2, -0.3)
    ]
    payments = pd.DataFrame(paid + refunded, columns=["payer_id", "payee_id", "amount"])
    devices = pd.DataFrame({"account_id": range(600), "device_id": [account // 2 for account in range(600)]})
    phones = pd.DataFrame({"account_id": range(600), "phone_id": range(600)})
    assert mostly_one_ring(spark, tmp_path, rings, payments=payments, devices=devices, phones=phones) == 3

    detect, update = commands("recipes/fraud-rings.md", tmp_path)
    create, rank = blocks("recipes/fraud-rings.md", "sql")
    spark.sql(create)
    try:
        nslpa(*detect)
        spark.sql("INSERT INTO links VALUES ('account:5000', 'device:5000')")
        nslpa(*update)
    finally:
        spark.sql("DROP TABLE links")
    assert pd.read_parquet(tmp_path / "events").event.tolist() == ["born"]
    spark.read.parquet(str(tmp_path / "rings")).createOrReplaceTempView("rings")
    ranked = spark.sql(rank).toPandas()
    assert (ranked.known[:3].sum(), ranked.known[3:].sum()) == (9, 0)


@pytest.mark.slow
def test_fraud_rings_among_twenty_thousand_accounts(spark, graphs, tmp_path):
    tables = {file.stem: pd.read_parquet(file) for file in (graphs / "payments").iterdir()}
    count = mostly_one_ring(spark, tmp_path, **tables)
    print(f"{count} of the 30 best-ranked communities are mostly one ring")
    assert count >= 23


@pytest.mark.slow
def test_graphrag(spark, tmp_path):
    rows = [(f"r{n}", f"E{a}", f"E{b}", 1.0, [f"t{a}"]) for n, (a, b) in enumerate(planted(8, 24))]
    columns = ["id", "source", "target", "weight", "text_unit_ids"]
    entities = pd.DataFrame({"id": [f"e{n}" for n in range(193)], "title": [f"E{n}" for n in range(193)]})
    today = pd.DataFrame([(*rows[0][:3], 1.01, ["t0"]), *rows[1:], ("new", "E0", "E192", 1.0, ["t"])], columns=columns)
    views(spark, relationships=pd.DataFrame(rows, columns=columns), relationships_today=today, entities=entities)
    found = run_python("recipes/graphrag.md", tmp_path, spark=spark)
    after = found["after"].toPandas().set_index("community")
    assert after.level.max() > 0
    for community, row in after.iterrows():
        assert len(row.entity_ids) == row["size"]
        assert sorted(row.children) == sorted(after.index[after.parent == community])
        assert not len(row.children) or after["size"][row.children].sum() == row["size"]
    (top,) = after.index[(after.level == 0) & after.entity_ids.map(lambda ids: "e192" in ids)]
    stale = {row.community for row in found["stale"].collect()}
    assert top in stale
    assert all(set(after.entity_ids[ours]) <= set(after.entity_ids[top]) for ours in stale)


@pytest.mark.slow
@pytest.mark.graphframes
def test_coming_from_other_tools(spark, tmp_path):
    edges = spark.createDataFrame(planted(4, 10), ["src", "dst"])
    found = run_python("recipes/from-other-tools.md", tmp_path, edges=edges, vertices=spark.range(40))
    assert found["labelled"].count() == 40
    theirs = reference.groups(dict(found["theirs"].select("id", "label").collect()))
    assert found["scores"][0].modularity == pytest.approx(nx.community.modularity(nx.Graph(planted(4, 10)), theirs))
    ours = leidenalg.CPMVertexPartition(found["g"], found["membership"], resolution_parameter=0.05)
    assert 2 * found["score"] == pytest.approx(ours.quality()) == found["partition"].quality()
