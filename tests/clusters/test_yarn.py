"""The manual's commands on YARN and HDFS, also with a lost container, dynamic allocation and speculation."""

import json
import re
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from scripts.experiments import model
from tests import reference
from tests.clusters.hadoop import yarn_cluster
from tests.clusters.standalone import LOOPBACK
from tests.conftest import ROOT
from tests.graphs import by_key, clique, planted, whole_of
from tests.test_deployment import until

pytestmark = [pytest.mark.spark, pytest.mark.cluster, pytest.mark.deployment]
EDGES = [*clique(range(4)), *clique(range(4, 9)), (3, 4)]
ELASTIC = {
    "dynamicAllocation.enabled": "true",
    "dynamicAllocation.shuffleTracking.enabled": "true",
    "dynamicAllocation.shuffleTracking.timeout": "1s",
    "dynamicAllocation.executorIdleTimeout": "1s",
    "dynamicAllocation.maxExecutors": 2,
    "speculation": "true",
    "speculation.multiplier": 1,
    "speculation.quantile": 0.1,
    "speculation.minTaskRuntime": "10ms",
    "speculation.efficiency.enabled": "false",
}


def documented(sign):
    """The manual's first block of commands that holds `sign`."""
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text())
    return next(block for block in blocks if sign in block)


def with_variables(commands):
    return documented("JARS=") + documented("CONF=") + commands


@pytest.fixture(scope="module")
def hadoop(tmp_path_factory, dist):
    with yarn_cluster(tmp_path_factory.mktemp("yarn"), dist) as running:
        assert "No module named" in running.shell("python3 -c 'import nslpa_spark'")[1]
        assert running.shell(documented("mkdir environment").splitlines()[0])[0] == 0
        running.dfs("-mkdir", "/graph")
        yield running


def put(hadoop, rows, path):
    pd.DataFrame(rows, columns=["src", "dst"]).to_parquet(hadoop.home / "rows.parquet")
    hadoop.dfs("-put", "rows.parquet", path)


def labels_at(hadoop, path):
    with tempfile.TemporaryDirectory() as folder:
        hadoop.dfs("-get", path, f"{folder}/rows")
        return dict(pd.read_parquet(Path(folder, "rows"))[["id", "community"]].values.tolist())


def test_cluster_mode_runs_updates_and_fails_a_gate(hadoop):
    put(hadoop, EDGES, "/graph/edges")
    put(hadoop, [(0, 20)], "/graph/changes")
    detect = with_variables(documented("--files job.toml"))
    (hadoop.home / "job.toml").write_text("partitions = 2\nseed = 7\n")
    status, said = hadoop.shell(detect)
    assert status == 0, said[-3000:] + hadoop.container_logs()[-5000:]
    assert labels_at(hadoop, "/graph/communities") == {vertex: int(vertex < 4) for vertex in range(9)}
    report = json.loads(hadoop.dfs("-cat", "/graph/report.json"))
    assert (report["seed"], report["partitions"], report["warnings"]) == (7, 2, [])

    status, said = hadoop.shell(with_variables(documented("update_communities.py")))
    assert status == 0, said[-3000:] + hadoop.container_logs()[-5000:]
    updated = {vertex: int(vertex < 4) for vertex in range(9)} | {20: 1}
    assert labels_at(hadoop, "/graph/communities") == updated

    (hadoop.home / "job.toml").write_text("min_edges = 100\noverwrite = true\n")
    assert hadoop.shell(detect.replace("hdfs:///graph/report.json", "report.json"))[0] == 1
    logs = hadoop.container_logs()
    assert (logs.count("the graph has 17 edges"), logs.count("goes with the driver's container")) == (1, 1)
    assert labels_at(hadoop, "/graph/communities") == updated


def test_the_nightly_job_in_client_mode_keeps_its_ids_and_gives_its_status(hadoop):
    grown = [*EDGES, *((vertex, new) for vertex in range(4) for new in (20, 21))]
    days = [(*edge, f"2026-12-0{day}") for day, rows in ((1, EDGES), (2, grown)) for edge in rows]
    (hadoop.home / "tables.py").write_text(
        "from pyspark.sql import SparkSession\n"
        "spark = SparkSession.builder.enableHiveSupport().getOrCreate()\n"
        "spark.sql('CREATE DATABASE graph')\n"
        f'spark.sql("CREATE TABLE graph.edges USING parquet AS VALUES {str(days)[1:-1]} AS t(src, dst, day)")\n'
    )
    assert hadoop.shell("spark-submit --master 'local[1]' tables.py")[0] == 0
    (hadoop.home / "job.toml").write_text('refine = true\nmin_edges = 1\nreport = "report.json"\n')
    assert hadoop.shell("jobs/nightly.sh 2026-12-01 --first --resolution 0.001")[0] == 0  # the next call repeats it
    status, said = hadoop.shell("set -e\n" + documented("nightly.sh"))
    assert status == 0, said[-5000:]
    # The first community is now the larger one, so a run from nothing would have called it 0.
    expected = {vertex: int(vertex < 4) for vertex in range(9)} | {20: 1, 21: 1}
    assert labels_at(hadoop, "/warehouse/graph.db/communities/day=2026-12-02") == expected
    assert json.loads((hadoop.home / "report.json").read_text())["carry_over"]["new_vertices"] == 2
    assert hadoop.shell("jobs/nightly.sh 2026-12-03")[0] == 3
    status, said = hadoop.shell("jobs/nightly.sh 2026-12-01 --first")
    assert (status, "give --from DAY" in said) == (2, True)
    status, said = hadoop.shell("jobs/nightly.sh 2026-12-02 --from 2026-12-02 --seed 5")
    assert status == 0, said[-5000:]
    report = json.loads((hadoop.home / "report.json").read_text())
    assert (report["seed"], report["carry_over"]["new_vertices"]) == (5, 0)
    assert hadoop.shell("jobs/nightly.sh 'no day; touch x'")[0] == 2


@pytest.mark.parametrize("loses_container", [True, False])
def test_dynamic_allocation_and_speculation_change_no_label(hadoop, loses_container):
    rows, place = planted(8, 20), f"/elastic-{loses_container}"
    put(hadoop, rows, f"{place}.parquet")
    flags = " ".join(f"--conf spark.{key}={value}" for key, value in ELASTIC.items())
    submit = documented("--files job.toml").partition("jobs/")[0].replace("--deploy-mode cluster", "")
    command = f"{submit.replace('--files job.toml', flags)} jobs/detect_communities.py {place}.parquet --output {place}"
    command += " --partitions 4 --report report.json" + " --checkpoint-dir /checkpoints" * loses_container
    job = hadoop.begin(with_variables(command))
    until(job, "superstep 1:")
    assert hadoop.addresses() <= {LOOPBACK, f"::ffff:{LOOPBACK}"}
    if loses_container:
        for executor in hadoop.executors():  # all, since one alone may hold none of the graph
            executor.kill()
    said = job.communicate(timeout=900)[0]
    assert job.returncode == 0, said[-5000:]
    warnings = json.loads((hadoop.home / "report.json").read_text())["warnings"]
    assert ["An executor was lost" in warning for warning in warnings] == [True] * loses_container
    whole = whole_of(rows)
    undisturbed = by_key(whole, model.run(whole, partitions=4)[0])
    assert reference.groups(labels_at(hadoop, place)) == reference.groups(undisturbed)
