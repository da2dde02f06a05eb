"""The DAG, in a real Airflow with an environment of its own. A script that ends as it is told stands in for the job."""

import json
import os
import shutil
import subprocess
import venv

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.cluster
RUN_THE_TASK = """
import json, os, pendulum, sys
from airflow.dag_processing.dagbag import DagBag
from airflow.sdk.exceptions import AirflowFailException

bag = DagBag(sys.argv[1])
assert not bag.import_errors, bag.import_errors
[task] = bag.dags["nightly_communities"].tasks
outcomes = {}
for status in ("0", "1", "2", "3", "today"):
    os.environ["STATUS"] = status
    try:
        task.python_callable(logical_date=pendulum.now() if status == "today" else pendulum.datetime(2020, 12, 2, 2))
        outcomes[status] = "done"
    except Exception as error:
        outcomes[status] = "final" if isinstance(error, AirflowFailException) else "retried"
print(json.dumps([task.retries, task.max_active_tis_per_dag, outcomes]))
"""


def test_airflow_loads_the_dag_and_it_retries_only_status_1(tmp_path):
    venv.create(tmp_path / "venv", with_pip=True, symlinks=True)
    python = tmp_path / "venv" / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "uv"], check=True)  # pip cannot resolve Airflow in time
    subprocess.run([python, "-m", "uv", "pip", "install", "--quiet", "apache-airflow-core>=3.2"], check=True)
    (job := tmp_path / "jobs" / "nightly.sh").parent.mkdir()
    job.write_text('#!/bin/sh\necho "$1" >> days\nexit "$STATUS"\n')
    job.chmod(0o755)
    environment = {"PATH": os.environ["PATH"], "AIRFLOW_HOME": str(tmp_path), "NSLPA_HOME": str(tmp_path)}
    environment |= {"AIRFLOW__CORE__LOAD_EXAMPLES": "false", "AIRFLOW__CORE__DAGS_FOLDER": str(tmp_path / "dags")}
    (tmp_path / "dags").mkdir()
    dag = shutil.copy(ROOT / "jobs" / "airflow_dag.py", tmp_path / "dags")
    said = subprocess.check_output([python, "-c", RUN_THE_TASK, dag], env=environment, text=True)
    outcomes = {"0": "done", "1": "retried", "2": "final", "3": "final", "today": "final"}
    assert json.loads(said.splitlines()[-1]) == [2, 1, outcomes]
    for command in ("db migrate", "dags test nightly_communities 2026-01-05T09:00:00+00:00"):
        subprocess.run([python, "-m", "airflow", *command.split()], env=environment | {"STATUS": "0"}, check=True)
    assert (tmp_path / "days").read_text().split() == [*["2020-12-02"] * 4, "2026-01-05"]
