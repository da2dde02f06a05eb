"""The swap stopped at every step, with renames that are atomic and with renames that copy file by file."""

import itertools
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from nslpa_spark.errors import InputError
from nslpa_spark.io.sinks.place import Place
from nslpa_spark.io.sinks.swap import Swap
from tests.sinks.support import Killed, killed_before_moving_in, stopped_at

OLD = {"_SUCCESS": "old", "part-a": "1"}
NEW = {"_SUCCESS": "new", "part-b": "2"}


def fill(folder, files):
    Path(str(folder)).mkdir(parents=True)
    for name, text in files.items():
        Path(str(folder), name).write_text(text)


def read(folder):
    return {file.name: file.read_text() for file in folder.iterdir()} if folder.exists() else None


def copy_and_delete(source, target):
    Path(str(target.parent)).mkdir(exist_ok=True)
    if not Path(str(source)).is_dir():
        target.write_text(Path(str(source)).read_text())
    else:
        for file in sorted(Path(str(source)).iterdir()):
            (source / file.name).move_to(target / file.name)
    source.delete()


@pytest.mark.parametrize("earlier", [OLD, pytest.param(None, marks=pytest.mark.slow)], ids=["replacing", "first"])
@pytest.mark.parametrize("store", ["atomic", "object store"])
def test_a_kill_at_any_step_is_recovered_to_one_whole_output(spark, tmp_path, monkeypatch, store, earlier):
    if store == "object store":
        monkeypatch.setattr(Place, "move_to", copy_and_delete)
    out = tmp_path / "out"
    swap = Swap(Place.of(spark, str(out)))
    outcomes = []
    for step in itertools.count():
        shutil.rmtree(out, ignore_errors=True)
        if earlier:
            fill(out, earlier)
        with stopped_at(step, dead=True) as calls, suppress(Killed):
            swap.publish(lambda new: fill(new, NEW))
        swap.recover()
        outcomes.append(read(out))
        assert {path.name for path in tmp_path.iterdir()} <= {"out"}
        if len(calls) <= step:
            break
    kept = outcomes.index(NEW)
    assert kept >= 3
    assert outcomes == [earlier] * kept + [NEW] * (len(outcomes) - kept)


def test_an_error_at_any_step_either_restores_at_once_or_does_not_fail_the_run(spark, tmp_path):
    failures = 0
    for step in range(7):
        out = tmp_path / str(step)
        fill(out, OLD)
        expected = NEW
        with stopped_at(step, dead=False):
            try:
                Swap(Place.of(spark, str(out))).publish(lambda new: fill(new, NEW))
            except OSError:
                expected, failures = OLD, failures + 1
        assert read(out) == expected
    assert failures == 5  # the claim, and both moves with their notes


@pytest.mark.slow
def test_a_kill_at_any_step_of_recovery_is_recovered_too(spark, tmp_path, monkeypatch):
    for step in itertools.count():
        out = tmp_path / str(step)
        fill(out, OLD)
        swap = Swap(Place.of(spark, str(out)))
        with killed_before_moving_in():
            swap.publish(lambda new: fill(new, NEW))
        assert not out.exists()
        with monkeypatch.context() as patch:
            patch.setattr(Place, "move_to", copy_and_delete)
            with stopped_at(step, dead=True) as calls, suppress(Killed):
                swap.recover()
        swap.recover()
        assert read(out) == OLD
        if len(calls) <= step:
            break


@pytest.mark.parametrize("step", [3, 4], ids=["moved aside", "about to move in"])
def test_recovery_spares_files_that_someone_put_there_meanwhile(spark, tmp_path, step):
    out = tmp_path / "out"
    fill(out, OLD)
    swap = Swap(Place.of(spark, str(out)))
    with stopped_at(step, dead=True), suppress(Killed):
        swap.publish(lambda new: fill(new, NEW))
    fill(out, {"mine.txt": "precious"})
    with pytest.raises(InputError, match="other files have been put there"):
        swap.recover()
    assert read(out) == {"mine.txt": "precious"}
    shutil.rmtree(out)
    swap.recover()
    assert read(out) == OLD


def test_a_failure_to_register_undoes_the_swap(spark, tmp_path):
    fill(tmp_path / "out", OLD)
    with pytest.raises(ZeroDivisionError):
        Swap(Place.of(spark, str(tmp_path / "out"))).publish(lambda new: fill(new, NEW), lambda: 1 / 0)
    assert read(tmp_path / "out") == OLD


def test_a_run_whose_files_another_run_cleared_publishes_nothing(spark, tmp_path):
    fill(tmp_path / "out", OLD)
    target = Place.of(spark, str(tmp_path / "out"))

    def write(new):
        fill(new, {"part-b": "2"})
        Swap(target).prepare()
        fill(new, {"part-c": "3"})

    with pytest.raises(RuntimeError, match="Another run"):
        Swap(target).publish(write)
    assert read(tmp_path / "out") == OLD
