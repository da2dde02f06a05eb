"""A batch is read as its state's first run read the edges, and what the state knows is not guessed again."""

import pytest
from pyspark.sql import functions as F

from nslpa_spark import InputError, detect_communities, update_communities
from tests.cli.test_commands import read
from tests.feeds.support import as_csv, loaded_changes, saved


@pytest.fixture
def first(nslpa, tmp_path):
    def run(text, *flags, encoding="utf-8"):
        edges = saved(tmp_path / "edges.csv", text, encoding)
        nslpa("detect", edges, "--state", tmp_path / "state", "--output", tmp_path / "first", *flags)

    return run


@pytest.fixture
def batch(spark, tmp_path):
    def run(text, *flags, encoding="utf-8"):
        return loaded_changes(spark, tmp_path / "state", saved(tmp_path / "batch.csv", text, encoding), *flags)[0]

    return run


@pytest.mark.slow
def test_the_sides_are_found_by_the_names_that_the_first_run_guessed(first, batch):
    first("time,customer,product\n9,ann,pen\n9,bob,ink\n", "--bipartite")
    bought = {("src:cat", "dst:pen"): 1}
    for text in ("product,customer\npen,cat\n", "src,dst\ncat,pen\n", "9,cat,pen\n"):
        assert batch(text) == bought
    assert batch("product,buyer\npen,cat\n", "--header") == bought
    with pytest.raises(InputError, match="--src and --dst"):
        batch("item,user\npen,cat\n", "--header")
    with pytest.raises(InputError, match="--header or --no-header"):
        batch("cat,pen\nu1,u2\n")


@pytest.mark.slow
def test_a_state_with_text_ids_and_no_header_loses_no_first_row(first, batch):
    first("ann,bob\nbob,17\n17,ann\n")
    assert batch("cat,dog\n18,19\n") == {("cat", "dog"): 1, ("18", "19"): 1}
    assert batch("#new,19\n18,19\n") == {("#new", "19"): 1, ("18", "19"): 1}
    assert batch("src,dst,_change_type\nann,bob,delete\n") == {("ann", "bob"): -1}


@pytest.mark.slow
def test_the_first_runs_flags_apply_as_far_as_they_suit_the_batch(first, batch):
    flags = ("--encoding", "cp1251", "--delimiter", ";", "--decimal", ",", "--skip-rows", 1, "--weight", "w")
    first("Export\nsrc;dst;w\nЩи;Еж;1.250\n", *flags, encoding="cp1251")
    assert batch("Export of today\nsrc;dst;w\nЩи;Уж;2.500\n", encoding="cp1251") == {("Щи", "Уж", 2500): 1}
    assert batch("src,dst,w\nЩи,Уж,2.500\n") == {("Щи", "Уж", 2.5): 1}
    with pytest.raises(InputError, match="--skip-rows 1 or --skip-rows 0"):
        batch("Щи;Уж;1\nЩи;Еж;1\n")


@pytest.mark.slow
def test_an_empty_state_takes_the_type_of_its_first_ids_and_then_keeps_it(nslpa, first, tmp_path):
    first("src,dst\n")
    update = ("update", tmp_path / "batch.csv", "--state", tmp_path / "state", "--output", tmp_path / "out.csv")
    saved(tmp_path / "batch.csv", as_csv([("ash", "elm"), ("elm", "big fir")]))
    nslpa(*update)
    saved(tmp_path / "batch.csv", as_csv([("7", "big\xa0fir")]))
    assert "no-break space" in nslpa(*update, "--overwrite").err
    assert read(tmp_path / "out.csv").keys() == {"ash", "elm", "big fir", "7", "big\xa0fir"}


@pytest.mark.slow
def test_weights_keep_the_first_runs_type_and_each_refusal_names_its_own_cause(spark, batch, tmp_path):
    edges = spark.createDataFrame([(1, 2, 0.7), (2, 3, 1.0)], "src int, dst int, w float")
    detect_communities(edges, weight="w", state=tmp_path / "state").unpersist()
    stored = edges.selectExpr("double(w)").first()[0]
    assert batch("src,dst,w,_change_type\n1,2,0.7,delete\n") == {(1, 2, stored): -1} != {(1, 2, 0.7): -1}
    with pytest.raises(InputError, match=r"^1 row has an empty, .* weight, for example \(src=1, dst=3, weight=null"):
        batch("src,dst,w,_change_type\n1,3,,insert\n")
    with pytest.raises(InputError, match=r"The state's ids are integers\. For other ids"):
        batch("src,dst,w\n1,3,1\n1,ann,1\n")


@pytest.mark.slow
def test_an_expression_must_be_given_again(spark, batch, tmp_path):
    edges, state = spark.createDataFrame([(1, 2, 3.0)], ["src", "dst", "amount"]), tmp_path / "state"
    detect_communities(edges, weight=F.log1p("amount"), state=state).unpersist()
    with pytest.raises(InputError, match=r"(?i)was the expression log1p\(amount\).*weight="):
        update_communities(edges, state=state)
    with pytest.raises(InputError, match="Compute it with --sql"):
        batch("src,dst,amount\n1,2,0\n")
    query = ("--sql", "SELECT src, dst, log1p(amount) AS w FROM input", "--weight", "w")
    assert batch("src,dst,amount\n1,2,0\n", *query) == {(1, 2, 0.0): 1}


@pytest.mark.slow
def test_a_query_sees_a_batchs_columns_in_the_types_of_the_first_run(first, batch):
    query = ("--sql", "SELECT a src, b dst FROM input WHERE paid > refunded")
    first("a,b,paid,refunded\nann,bob,100,20\nbob,cy,9,10\n", *query)
    assert batch("a,b,paid,refunded\n1.10,12E3,100,20\n7,8,9,10\n", *query) == {("1.10", "12E3"): 1}


@pytest.mark.slow
def test_a_batch_without_a_header_has_the_columns_that_the_first_run_named(first, batch):
    first("order,buyer,item\n50,1,2\n", "--src", "buyer", "--dst", "item")
    assert batch("D,50,1,2\nI,51,8,9\n", "--change-column", "1") == {(1, 2): -1, (8, 9): 1}
