"""What jobs/nightly.sh submits. Scripts stand in for Spark's commands here; test_yarn.py has the real ones."""

import os
import subprocess

import pytest

from tests.conftest import ROOT

STAND_INS = {
    "spark-submit": """printf '%s\\n' "$@" > submitted""",
    "spark-sql": 'case "$*" in *"SHOW TABLES IN graph") echo "$TABLES";; *) echo "$FOUND";; esac',
}


@pytest.fixture
def nightly(tmp_path):
    """Returns the status, and the arguments of `spark-submit` if that was called."""
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def run(*flags, job="", edit=("", ""), **answers):
        (tmp_path / "job.toml").write_text(job)
        (tmp_path / "nightly.sh").write_text((ROOT / "jobs" / "nightly.sh").read_text().replace(*edit))
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", **answers}
        done = subprocess.run(["bash", "nightly.sh", "2026-12-02", *flags], cwd=tmp_path, env=environment, check=False)
        submitted = tmp_path / "submitted"
        return done.returncode, submitted.read_text().splitlines() if submitted.exists() else None

    return run


def test_a_second_condition_is_refused_and_the_filter_takes_it(nightly):
    assert nightly("--where", "amount > 10") == (2, None)
    assert nightly("--first", "--where=amount > 10") == (2, None)
    assert nightly("--config", "other.toml") == (2, None)
    for key in ("refine = true\n where", "\ufeffwhere ", "'where'", '"where" '):
        assert nightly(job=f'{key}="amount > 10"\n') == (2, None)
    status, submitted = nightly(job='previous_where = "true"', edit=("filter=true", 'filter="amount > 10 OR urgent"'))
    assert (status, submitted[submitted.index("--where") + 1]) == (0, "day = '2026-12-02' AND (amount > 10 OR urgent)")


def test_a_first_day_is_refused_only_once_the_table_has_another(nightly):
    renamed = "graph.communities", "graph.rings"
    assert nightly("--first", edit=renamed, TABLES="edges\nrings", FOUND="another day") == (2, None)
    for tables in ("edges\nrings", "edges"):
        status, submitted = nightly("--first", edit=renamed, TABLES=tables)
        assert (status, "--previous" in submitted) == (0, False)
