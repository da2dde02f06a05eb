"""Every kind of place on S3, and a store that fails each request in turn."""

import itertools
import json
from contextlib import contextmanager

import pytest

from nslpa_spark import InputError
from nslpa_spark.io.sinks import open_sink, read_file
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.platform.settings import settings
from nslpa_spark.solve import checkpoints
from scripts.benchmarks.s3 import COMMITTERS
from tests import reference
from tests.cli.conftest import nslpa  # noqa: F401
from tests.graphs import clique
from tests.sinks.support import NEW, OLD, publish, rows_of

pytestmark = [pytest.mark.cluster, pytest.mark.platforms("classic")]
EDGES = [*clique(range(4)), *clique(range(4, 9)), (3, 4)]
WRITING = ("PUT", "COPY", "DELETE", "MULTIPART")


@pytest.fixture(params=COMMITTERS)
def bucket(request, spark, s3_server):
    with settings(spark, COMMITTERS[request.param]):
        s3_server.requests.clear()
        yield s3_server.new_bucket()
    assert any("__magic" in key for _, key in s3_server.requests) == (request.param == "magic")


def put(spark, rows, place):
    spark.createDataFrame(rows, ["src", "dst"]).coalesce(1).write.parquet(place)


def communities(spark, place):
    return sorted(map(sorted, reference.groups(dict(spark.read.parquet(place).collect()))))


@contextmanager
def failing(server, is_first, lasts, loses_answers=False):
    """Fail the first request that `is_first` picks and, if the outage `lasts`, all after it."""
    failed = []

    def fails(request):
        if (failed and lasts) or (not failed and is_first(request)):
            failed.append(request)
            return True
        return False

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(server, "fails", fails)
        patch.setattr(server, "loses_answers", loses_answers)
        yield failed


def test_a_run_an_update_and_a_stream(nslpa, spark, bucket, monkeypatch):  # noqa: F811
    monkeypatch.setattr(checkpoints, "UNSAVED_SECONDS", 0)
    put(spark, EDGES, f"{bucket}/edges")
    places = ["--output", f"{bucket}/out", "--report", f"{bucket}/report.json", "--state", f"{bucket}/state"]
    nslpa("detect", f"{bucket}/edges", *places, "--partitions", 2, "--checkpoint-dir", f"{bucket}/work")
    assert communities(spark, f"{bucket}/out") == [[0, 1, 2, 3], [4, 5, 6, 7, 8]]
    assert SparkPath(spark, f"{bucket}/work").names() == []

    put(spark, [(0, 20)], f"{bucket}/batch")
    nslpa("update", f"{bucket}/batch", *places, "--overwrite", "--batch-id", 1)
    put(spark, [(8, 21)], f"{bucket}/drops/1")
    for _ in range(2):
        nslpa("stream", f"{bucket}/drops", *places, "--stream-dir", f"{bucket}/progress", "--once")
    assert communities(spark, f"{bucket}/out") == [[0, 1, 2, 3, 20], [4, 5, 6, 7, 8, 21]]
    assert json.loads(read_file(spark, f"{bucket}/report.json"))["edges"] == len(EDGES) + 2


@pytest.mark.parametrize("kind", ["HEAD", "LIST", "GET", *WRITING])
def test_an_outage_at_each_kind_of_request_asks_for_a_retry(nslpa, spark, s3_server, kind):  # noqa: F811
    bucket = s3_server.new_bucket()
    with settings(spark, COMMITTERS["magic"]):
        put(spark, EDGES, f"{bucket}/edges")
        publish(spark, f"{bucket}/out", OLD)
        job = "detect", f"{bucket}/edges", "--output", f"{bucket}/out", "--overwrite"
        with failing(s3_server, lambda request: request.kind == kind, lasts=True):
            nslpa(*job, status=1)
        assert rows_of(spark.read.parquet(f"{bucket}/out")) == OLD
        nslpa(*job)
    assert communities(spark, f"{bucket}/out") == [[0, 1, 2, 3], [4, 5, 6, 7, 8]]


@pytest.mark.parametrize(("lasts", "loses_answers"), [(True, False), (False, True)])
def test_a_publish_that_fails_at_any_write_loses_no_output(spark, s3_server, bucket, lasts, loses_answers):
    out, before, after = f"{bucket}/out", OLD, NEW
    publish(spark, out, before)
    for step in itertools.count():
        writes = itertools.count()

        def is_first(request, step=step, writes=writes):
            return request.kind in WRITING and next(writes) == step

        error = None
        with failing(s3_server, is_first, lasts, loses_answers) as failed:
            try:
                publish(spark, out, after, overwrite=True)
            except Exception as raised:
                error = raised
        assert not isinstance(error, InputError), failed[0]  # that would be status 2, which is never retried
        open_sink(spark, out, overwrite=True)  # as the retry begins
        found = rows_of(spark.read.parquet(out))
        assert found in ([before, after] if error else [after]), failed[:1]
        if found == after:
            before, after = after, before
        if not failed:
            break
    assert step > 15
