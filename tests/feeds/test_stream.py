"""A stream over a folder neither loses nor repeats a file, whatever else happens to its state."""

import re
import shutil
from collections import Counter
from pathlib import Path

import pytest

from nslpa_spark.cli import stream as command
from nslpa_spark.cli.publishing import Publisher
from tests.cli.test_updates import rows_at
from tests.conftest import ROOT
from tests.feeds.support import BASE, as_csv, multiset, saved, state_rows

FEED = "src,dst,_change_type"


@pytest.fixture
def stream(nslpa, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "POLL_SECONDS", 0)
    first = ("detect", saved(tmp_path / "edges.csv", as_csv(BASE)), "--state", tmp_path / "state")
    nslpa(*first, "--output", tmp_path / "first")

    def run(*flags, status=0, source="in", progress="progress"):
        places = ("--state", tmp_path / "state", "--stream-dir", tmp_path / progress, "--moved", tmp_path / "moved")
        return nslpa("stream", tmp_path / source, *places, "--once", *flags, status=status).err

    return run


@pytest.mark.slow
def test_a_drop_is_one_batch_and_a_batch_by_hand_takes_no_file_away(nslpa, spark, platform, stream, tmp_path):
    saved(tmp_path / ("in/a 10:00.csv" if platform == "classic" else "in/a.csv"), as_csv([(7, 8, "delete")], FEED))
    for number in range(101):
        saved(tmp_path / f"in/more/{number}.csv", as_csv([(1, 7 + (number == 0), "insert")], FEED))
    saved(tmp_path / "in/z.csv", as_csv([(7, 8, "c"), (1, 2, "d")], "src,dst,op"))
    stream()
    older = shutil.copytree(tmp_path / "progress", tmp_path / "older")
    nslpa("update", saved(tmp_path / "hand.csv", as_csv([(2, 6)])), "--state", tmp_path / "state", "--batch-id", 1)
    saved(tmp_path / "in/next.csv", as_csv([(8, 9)]))
    stream()
    assert state_rows(spark, tmp_path / "state") == multiset([*BASE[1:], (1, 8), (2, 6), (8, 9)]) + Counter(
        {(1, 7): 100}
    )
    assert {(row[0], row[-1]) for row in rows_at(spark, tmp_path / "moved") if row[2] is None} == {
        (7, 0),
        (8, 0),
        (9, 2),
    }

    assert "older than the state" in stream(progress=older.name, status=2)
    assert "would use those again" in stream(progress="new", status=2)
    by_hand = ("update", tmp_path / "hand.csv", "--state", tmp_path / "state", "--batch-id", 2)
    assert "A stream has taken" in nslpa(*by_hand, status=2).err
    saved(tmp_path / "in/next.csv", as_csv([(7, 9)]))
    assert "has changed since" in stream(status=2)


@pytest.mark.slow
def test_no_file_is_applied_after_another_stream_or_a_whole_run_has_brought_it(nslpa, spark, stream, tmp_path):
    state = ("--state", tmp_path / "state")
    saved(tmp_path / "in/a.csv", "# export\n" + as_csv([(6, 7)]))
    saved(tmp_path / "in/b.csv", "# export\n" + as_csv([(7, 8)], "source,target"))
    stream()
    saved(tmp_path / "other/a.csv", as_csv([(8, 9)]))
    stream(source="other", progress="of-other")
    assert "would use those again" in stream(progress="new", status=2)

    rows = [*BASE, (6, 7), (7, 8), (8, 9), (9, 10)]
    saved(tmp_path / "other/b.csv", as_csv(rows[-1:]))
    nslpa("update", saved(tmp_path / "whole/all.csv", as_csv(rows)), "--mirror", *state)
    assert "--mirror was run" in stream(source="other", progress="of-other", status=2)

    nslpa("detect", tmp_path / "whole", *state, "--output", tmp_path / "first", "--overwrite")
    saved(tmp_path / "whole/more.csv", as_csv([(1, 10)]))
    assert "all.csv already" in stream(source="whole", progress="new", status=2)
    (tmp_path / "whole/all.csv").unlink()
    stream("--overwrite", source="whole", progress="new")
    assert state_rows(spark, tmp_path / "state") == multiset([*rows, (1, 10)])


@pytest.mark.parametrize(
    ("source", "flags"), [("in/*.csv", ()), pytest.param("in", ("--where", "src != dst"), marks=pytest.mark.slow)]
)
def test_a_stream_stops_on_files_that_detect_read_by_a_glob_or_with_a_filter(nslpa, tmp_path, source, flags):
    saved(tmp_path / "in/a.csv", as_csv(BASE))
    state = ("--state", tmp_path / "state", *flags)
    nslpa("detect", tmp_path / source, *state, "--output", tmp_path / "first")
    stream = ("stream", tmp_path / "in", *state, "--stream-dir", tmp_path / "progress", "--once")
    assert "a.csv already" in nslpa(*stream, status=2).err


def test_a_refused_file_can_be_replaced_and_a_failed_publish_is_made_up_for(spark, stream, tmp_path, monkeypatch):
    saved(tmp_path / "in/a.csv", as_csv([(7, 8, "u")], "src,dst,op"))
    assert "old row" in stream(status=2)
    saved(tmp_path / "in/a.csv", as_csv([(6, 7)]))
    saved(tmp_path / "moved/batch=0/part-0.csv", "id,community,previous\n")
    assert "--overwrite" in stream(status=2)
    shutil.rmtree(tmp_path / "moved")
    with monkeypatch.context() as patch:
        patch.setattr(Publisher, "publish", lambda *_: 1 / 0)
        stream(status=1)
    stream()
    assert state_rows(spark, tmp_path / "state") == multiset([*BASE, (6, 7)])
    assert (7, None) in {(row[0], row[2]) for row in rows_at(spark, tmp_path / "moved")}


def released(kind, tmp_path, **replacements):
    """A state and its stream's progress as the first release left them, and the command that goes on from there."""
    shutil.copytree(ROOT / "tests" / "released" / "stream-1" / kind, tmp_path, dirs_exist_ok=True)
    for file in filter(Path.is_file, (tmp_path / "progress").rglob("*")):
        text = file.read_text().replace("SOURCE", str(tmp_path / "in"))
        for key, value in replacements.items():
            text = re.sub(f'"{key}":"[^"]*"', f'"{key}":"{value}"', text)
        file.write_text(text)
    return "stream", tmp_path / "in", "--state", tmp_path / "state", "--stream-dir", tmp_path / "progress", "--once"


def test_a_stream_over_a_folder_goes_on_from_the_first_releases_checkpoint(nslpa, spark, tmp_path):
    resume = released("folder", tmp_path)
    saved(tmp_path / "in/day 1%.csv", as_csv([(6, 7)]))
    saved(tmp_path / "in/b.csv", as_csv([(1, 2, "delete")], FEED))
    (tmp_path / "progress/commits/1").unlink()  # as if it was killed before it had published that batch
    saved(tmp_path / "in/c.csv", as_csv([(7, 8)]))
    nslpa(*resume, "--moved", tmp_path / "moved")
    assert "Updated" not in nslpa(*resume).out
    assert state_rows(spark, tmp_path / "state") == multiset([*BASE[1:], (6, 7), (7, 8)])
    assert {folder.name for folder in (tmp_path / "moved").glob("batch=*")} == {"batch=1", "batch=2"}


@pytest.mark.slow
def test_a_stream_over_a_delta_table_goes_on_from_the_first_releases_checkpoint(nslpa, spark, delta, tmp_path):
    table, feed = f"delta.`{tmp_path}/in`", "TBLPROPERTIES (delta.enableChangeDataFeed = true)"
    spark.sql(
        f"CREATE TABLE {table} USING delta {feed} AS FROM VALUES {', '.join(map(str, BASE))} t(src, dst) SELECT *"
    )
    for row in ((6, 7), (7, 8)):
        spark.sql(f"INSERT INTO {table} VALUES {row}")
    assert "--mirror" in nslpa(*released("delta", tmp_path), status=2).err
    nslpa(*released("delta", tmp_path, reservoirId=spark.sql(f"DESCRIBE DETAIL {table}").first().id))
    assert state_rows(spark, tmp_path / "state") == multiset([*BASE, (6, 7), (7, 8)])
