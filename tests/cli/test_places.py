"""Two names for one place, and stores that are down. Each must end before the input is read."""

import os
import re
import socket
from urllib.parse import unquote

import pytest

from nslpa_spark.platform.settings import settings

EDGES = "src,dst\n1,2\n"


class Accepted(BaseException):
    pass


@pytest.fixture
def home(tmp_path, monkeypatch):
    def accept(*_, **__):
        raise Accepted

    monkeypatch.setattr("nslpa_spark.cli.detect.read_graph", accept)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for folder in ("d", "linked", "days/1", "far"):
        (tmp_path / folder).mkdir(parents=True)
    for file in ("mine.csv", "d/a.csv", "days/1/a.csv", "far/b.csv"):
        (tmp_path / file).write_text(EDGES)
    (tmp_path / "job.toml").touch()
    (tmp_path / "linked" / "folder").symlink_to("../far")
    (tmp_path / "far" / "file.csv").symlink_to("../mine.csv")
    (tmp_path / "far" / "ring").symlink_to("../linked")
    os.link(tmp_path / "d" / "a.csv", tmp_path / "same.csv")
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "victim"),
    [
        ("d --output d/a.csv", "the input"),
        ("d --output ~/d/new.csv", "the input"),
        ("HOME/d/*.csv --output out --report d/a.csv", "the input"),
        ("HOME/d/*.csv --output d/new.csv", "the input"),
        ("HOME/{d,days/1}/a.csv --output out --html days/1/a.csv", "the input"),
        ("HOME/days/* --output days/2/new.csv", "the input"),
        ("HOME/days/*/*.csv --output days/out --output-format csv", "the input"),
        ("mine.csv --output out --report ~/mine.csv", "the input"),
        ("file://localhostHOME/mine.csv --output ~/mine.csv", "the input"),
        ("HOME/linked --output far/b.csv", "the input"),
        ("HOME/linked --output out --report mine.csv", "the input"),
        ("HOME/linked/*/*.csv --output mine.csv", "the input"),
        ("HOME/linked/folder/../folder/b.csv --output far/b.csv", "the input"),
        ("d/a.csv --output same.csv", "the input"),
        ("viewfs://places/data/mine.csv --output mine.csv", "the input"),
        ("d --output out --checkpoint-dir d", "the input"),
        ("mine.csv --vertices d --output ~/d/a.csv", "--vertices"),
        ("mine.csv --previous d --output out --summary ~/d/a.csv", "--previous"),
        ("mine.csv --config job.toml --output out --report ~/job.toml", "--config"),
        ("mine.csv --output ck --checkpoint-dir ck/tmp", "--checkpoint-dir"),
        ("mine.csv --output ck --checkpoint-dir ck", "--checkpoint-dir"),
        ("mine.csv --output out.csv --summary ~/out.csv", "--summary"),
    ],
)
def test_an_output_may_not_touch_what_another_name_leads_to(nslpa, platform, spark, home, arguments, victim):
    if platform != "classic":  # a server has a home and a working folder of its own
        if "viewfs" in arguments:
            pytest.skip("mounts are not followed through Connect")
        arguments = re.sub(r"(?<!\S)(~/|(?!HOME|file:|csv|-)(?=\S))", "HOME/", arguments)
    with settings(
        spark, {"fs.viewfs.mounttable.places.link./data": home.as_uri(), "fs.viewfs.impl.disable.cache": True}
    ):
        said = nslpa("detect", *arguments.replace("HOME", str(home)).split(), "--overwrite", status=2).err
    assert f" {victim} (" in said


@pytest.mark.parametrize(
    "arguments",
    [
        "HOME/d/*.csv --output d/out --report d/report.json",
        "HOME/days/*/*.csv --output days/out",
        "HOME/d --output d2 --report d/_report.json",
        "HOME/mine.csv --output out --checkpoint-dir HOME",
        "HOME/mine.csv --output ~/d/a.csv --previous HOME/d/a.csv",
    ],
)
def test_neighbours_are_no_obstacle(nslpa, home, arguments):
    with pytest.raises(Accepted):
        nslpa("detect", *arguments.replace("HOME", str(home)).split(), "--overwrite")


@pytest.mark.slow
def test_a_table_is_one_place_under_all_its_names_and_folders(nslpa, spark, home):
    spark.sql("CREATE DATABASE places")
    spark.sql(f"CREATE TABLE places.x (id bigint, community bigint) USING parquet LOCATION '{home}/x'")
    spark.sql(f"CREATE TABLE places.twin (id bigint, community bigint) STORED AS ORC LOCATION '{home}/x'")
    spark.sql("CREATE TABLE places.days (src bigint, dst bigint) PARTITIONED BY (day int) STORED AS TEXTFILE")
    spark.sql(f"ALTER TABLE places.days ADD PARTITION (day=1) LOCATION '{home}/days/1'")
    spark.sql("CREATE VIEW places.v AS SELECT * FROM places.days WHERE src IN (SELECT id FROM places.x)")
    new = unquote(spark.catalog.getDatabase("places").locationUri) + "/new"
    for source, output in [
        ("table:places.x", "table:spark_catalog.places.X"),
        ("table:places.twin", "table:places.x"),
        ("table:places.v", "table:places.x"),
        ("table:places.x", f"{home}/x"),
        (f"{home}/x", "table:places.x"),
        ("table:places.v", f"{home}/days/1/a.csv"),
        (new, "table:places.new"),
    ]:
        assert " the input (" in nslpa("detect", source, "--output", output, "--overwrite", status=2).err
    with pytest.raises(Accepted):
        nslpa("detect", "table:places.days", "--output", "table:places.x", "--previous", "table:places.twin")


def test_an_iceberg_table_is_one_place_in_two_catalogs(nslpa, spark, home, iceberg):
    spark.sql(f"CREATE TABLE {iceberg}.places.x (id bigint, community bigint)")
    keys = [f"spark.sql.catalog.{iceberg}{key}" for key in ("", ".type", ".warehouse")]
    with settings(spark, {key.replace(iceberg, "twin"): spark.conf.get(key) for key in keys}):
        said = nslpa("detect", f"table:{iceberg}.places.x", "--output", "table:twin.places.x", status=2).err
    assert " the input (" in said


@pytest.fixture
def closed():
    """A loopback address that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("flag", ["--output", "--summary", "--report", "--html"])
@pytest.mark.platforms("classic")
def test_a_store_that_is_down_is_worth_a_retry(nslpa, home, closed, flag):
    said = nslpa("detect", "mine.csv", "--output", "out", flag, f"hdfs://{closed}/x", status=1).err
    assert "Connection refused" in said


def test_a_report_to_verify_on_a_store_that_is_down_is_worth_a_retry(nslpa, home, closed):
    nslpa("verify", "mine.csv", "out", "--report", f"hdfs://{closed}/x", status=1)
    nslpa("verify", "mine.csv", "out", "--report", "absent.json", status=2)


@pytest.mark.parametrize(("kind", "scheme"), [("hive", "thrift"), ("rest", "http")])
def test_a_catalog_that_is_down_is_worth_a_retry(nslpa, spark, home, iceberg, closed, kind, scheme):
    catalog = {"": "org.apache.iceberg.spark.SparkCatalog", ".type": kind, ".uri": f"{scheme}://{closed}"}
    catalog |= {".rest.client.max-retries": 1, ".hadoop.hive.metastore.connect.retries": 1}
    with settings(spark, {f"spark.sql.catalog.down_{kind}{key}": value for key, value in catalog.items()}):
        nslpa("detect", "mine.csv", "--output", f"table:down_{kind}.db.t", status=1)
