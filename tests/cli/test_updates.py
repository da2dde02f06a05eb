"""nslpa update and nslpa stream, and the examples in docs/updates.md."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import pytest

from nslpa_spark import InputError, detect_communities
from nslpa_spark.cli.publishing import Publisher
from nslpa_spark.io.sources import ReadOptions, read_changes
from nslpa_spark.platform.session import local_settings
from tests.cli.test_commands import BRIDGED, read, write
from tests.cluster import SPARK_HOME
from tests.conftest import ROOT
from tests.updates.test_spark import files_of, rows_in

PAGE = (ROOT / "docs" / "updates.md").read_text()
HEADER = ("src", "dst", "_change_type")


def rows_at(spark, path):
    return {*map(tuple, spark.read.parquet(str(path)).collect())}


def test_update_reads_as_the_first_run_did_and_a_failed_gate_or_publish_loses_nothing(
    nslpa, spark, tmp_path, monkeypatch
):
    state, header = tmp_path / "state", ("x", "payer", "payee", "amount")
    edges = write(tmp_path / "edges.csv", [(0, f"0{u}", f"0{v}", 1.5) for u, v in BRIDGED], header)
    first = [
        "detect",
        edges,
        "--where",
        "x = 0",
        "--src",
        "2",
        "--dst",
        "payee",
        "--weight",
        "amount",
        "--state",
        state,
    ]
    nslpa(*first, "--output", tmp_path / "first")
    files = files_of(state)
    assert "already exists" in nslpa(*first, "--output", tmp_path / "second", status=2).err
    changes = write(tmp_path / "changes.csv", [(0, 8, 9, 2, "Insert")], (*header, "_change_type"))
    places = ["--moved", tmp_path / "moved", "--events", tmp_path / "events", "--output", tmp_path / "out.csv"]
    assert "by position" in nslpa("update", changes, "--state", state, status=2).err
    update = ["update", changes, "--state", state, "--src", "payer", "--overwrite"]
    assert "would replace" in nslpa(*update, "--moved", tmp_path, status=2).err
    assert "The state has seed = 0" in nslpa(*update, "--seed", 3, status=2).err
    assert "had --where" in nslpa(*update, *places, "--min-edges", 99, status=3).err
    with monkeypatch.context() as patch:
        patch.setattr(Publisher, "publish", lambda *_: 1 / 0)
        nslpa(*update, *places, status=1)
        assert files_of(state) == files
        nslpa(*update, *places, "--batch-id", 4, status=1)
    nslpa(*update, *places, "--batch-id", 4)
    assert "applied already" in nslpa(*update, *places, "--batch-id", 4, "--report", tmp_path / "report.json").err
    assert rows_at(spark, tmp_path / "moved") == {("8", 2, None), ("9", 2, None)}
    assert rows_at(spark, tmp_path / "events") == {("born", 2, None, 2)}
    assert read(tmp_path / "out.csv") == {f"0{v}": int(v > 4) for v in range(1, 8)} | {"8": 2, "9": 2}
    assert json.loads((tmp_path / "report.json").read_text())["edges"] == len(BRIDGED) + 1


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.csv", "user;_CHANGE_TYPE;friend;_commit_version\n1;delete;2;7\n", [(1, 2, "delete")]),
        ("a.jsonl", '{"src": 1, "dst": 2, "_change_type": "delete"}\n', [(1, 2, "delete")]),
        ("a.txt", "1 2\n", [(1, 2)]),
        ("a.csv", "1,2,insert\n1,3,delete\n", "column 3 holds kinds of change"),
        ("a.csv", "src,dst,op\n1,3,DELETE\n", "column 3 holds kinds of change"),
        ("a.txt", "3 4 {'_change_type': 'delete'}\n", "mentions _change_type"),
        ("_change_type=delete/a.csv", "src,dst\n1,3\n", "in the names of its folders"),
    ],
)
def test_a_files_deletes_are_never_taken_for_inserts(spark, tmp_path, name, text, expected):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_changes(spark, str(tmp_path), ReadOptions(), None, False)
    else:
        assert (
            list(map(tuple, read_changes(spark, str(tmp_path), ReadOptions(), None, False).frame.collect())) == expected
        )


def test_the_python_example_runs(spark, tmp_path, capsys):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(example.replace('"state"', repr(str(tmp_path))), {"spark": spark})
    assert re.search(r"7\| +1\| +NULL", capsys.readouterr().out)


def test_the_readmes_update_runs(nslpa, tmp_path):
    def placed(word):
        return ROOT / word if word.startswith("conf/") else tmp_path / word if "." in word or word == "state" else word

    for line in re.findall(r"^nslpa (.* --state .*)$", (ROOT / "README.md").read_text(), re.MULTILINE):
        nslpa(*map(placed, line.split()))
    assert all(f"\n{new}," in (tmp_path / "moved.csv").read_text() for new in (240, 241, 242))
    assert re.search(r"^born,24,,2$", (tmp_path / "events.csv").read_text(), re.MULTILINE)


def test_a_stream_follows_a_delta_table(nslpa, spark, delta, tmp_path):
    table, state = f"delta.`{tmp_path}/t`", tmp_path / "state"
    values = ", ".join(map(str, BRIDGED))
    feed = "TBLPROPERTIES (delta.enableChangeDataFeed = true)"
    spark.sql(f"CREATE TABLE {table} USING delta {feed} AS SELECT * FROM VALUES {values} AS t(src, dst)")
    detect_communities(spark.table(table), state=state).unpersist()
    spark.sql(f"UPDATE {table} SET dst = 8 WHERE dst = 7")
    stream = ["stream", tmp_path / "t", "--state", state, "--moved", tmp_path / "moved", "--once", "--stream-dir"]
    assert "--starting-version" in nslpa(*stream, tmp_path / "progress", status=2).err
    nslpa(*stream, tmp_path / "progress", "--starting-version", 1)
    assert rows_at(spark, tmp_path / "moved") == {(7, None, 1, 0), (8, 1, None, 0)}
    assert (
        "another source"
        in nslpa(stream[0], tmp_path / "moved", *stream[2:4], "--stream-dir", tmp_path / "progress", status=2).err
    )
    assert "would use those again" in nslpa(*stream, tmp_path / "other", "--starting-version", 1, status=2).err


@pytest.mark.deployment
@pytest.mark.platforms("classic")
def test_the_streaming_example_is_killed_after_a_commit_and_neither_loses_nor_repeats_a_batch(nslpa, spark, tmp_path):
    first, job = re.findall(r"```sh\n(.*?)```", PAGE.partition("## A stream")[2], re.DOTALL)[0].splitlines()

    def here(line):
        names = ("edges.csv", "communities", "state", "changes", "progress", "moved")
        return [str(tmp_path / word) if word in names else word for word in shlex.split(line)[1:]]

    write(tmp_path / "edges.csv", BRIDGED)
    nslpa(*here(first))
    (changes := tmp_path / "changes").mkdir()
    write(changes / "a.csv", [(7, 8, "insert"), (4, 5, "delete")], HEADER)
    conf = local_settings(2, "1g", None, {"spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1"}, "packed")
    flags = [f"--conf={key}={value}" for key, value in {**conf, "spark.ui.enabled": "false"}.items()]
    environment = {
        **os.environ,
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": str(ROOT),
        "SPARK_HOME": str(SPARK_HOME),
    }
    command = [SPARK_HOME / "bin" / "spark-submit", *flags, *here(job)]
    with subprocess.Popen(command, cwd=ROOT, env=environment, start_new_session=True) as running:
        while not list(tmp_path.glob("state/nslpa-log/*2-*.json")) and running.poll() is None:
            time.sleep(0.01)
        time.sleep(0.1)
        os.killpg(running.pid, signal.SIGKILL)
    assert not list(tmp_path.glob("progress/commits/*"))

    older = shutil.copytree(tmp_path / "state", tmp_path / "older")
    write(changes / "b.csv", [(8, 9)])
    write(changes / "c.csv", [(1, 2, "delete")], HEADER)
    os.utime(changes / "c.csv", (1e9, 1e9))
    assert "Batch 0 was applied already" in nslpa("stream", *here(job)[1:]).err
    rows = {*BRIDGED, (7, 8), (8, 9)} - {(4, 5), (1, 2)}
    assert rows_in(spark, tmp_path / "state")[0] == dict.fromkeys([*rows, *(row[::-1] for row in rows)], 1)
    assert rows_at(spark, tmp_path / "moved") == {(8, 1, None, 0), (9, 1, None, 1)}
    (changes / "empty.csv").touch()
    assert "lacks batch 1" in nslpa("stream", *here(job)[1:], "--state", older, status=2).err
    assert "Updated the state" in nslpa("stream", *here(job)[1:]).out
