"""Change feeds: the words of Debezium, AWS DMS, Flink and Snowflake, and columns that only look like theirs."""

import json
from collections import Counter

import pandas as pd
import pyarrow as pa
import pytest

from nslpa_spark import InputError, detect_communities, evaluate, update_communities
from nslpa_spark.inputs.feeds import Feed, mark_of
from nslpa_spark.inputs.source_facts import SourceFacts
from tests.feeds.support import BASE, as_csv, loaded_changes, multiset, saved, state_rows

MOVE = {(3, 4): -1, (1, 5): 1}
ADDS = {(3, 4): 1, (1, 5): 1}


def judged(columns, /, is_batch=True, **facts):
    """The copies that the one pass gives the rows, once the marks have passed."""
    marks = {mark_of(name): words for name, words in columns.items()}
    feed = Feed(is_batch, None, SourceFacts(**facts), tuple(marks))
    copies, _, counts = feed.read(
        pa.RecordBatch.from_pydict({mark: pa.array(words, pa.string()) for mark, words in marks.items()})
    )
    feed.judge(feed.tallies([counts]))
    return copies.tolist()


@pytest.mark.parametrize(
    ("columns", "facts", "expected"),
    [
        ({"op": ["d", "c", "r"]}, {}, [-1, 1, 1]),
        ({"Op": ["D", " I "]}, {}, [-1, 1]),
        ({"operation": ["DELETE", "insert"]}, {}, [-1, 1]),
        ({"row_kind": ["-U", "+U", "-D", "+I"]}, {}, [-1, 1, -1, 1]),
        ({"operation": ["transfer", "create"]}, {}, [1, 1]),
        ({"note": ["d", "see above"]}, {}, [1, 1]),
        ({"grade": ["d", "c"]}, {"columns": ["grade"]}, [1, 1]),
        ({"op": ["u", "c"]}, {}, "do not give the old row"),
        ({"operation": ["transfer", "delete"]}, {}, "Cannot tell"),
        ({"operation": ["delete"]}, {"data_columns": {"operation": False}}, "Cannot tell"),
        ({"op": ["d", None]}, {}, "Cannot tell"),
        ({"op": ["d", "c"], "operation": ["c", "d"]}, {}, "Cannot tell"),
        ({"kind": ["delete", "insert"]}, {"columns": ["kind"]}, "Cannot tell"),
        ({"action": ["remove"]}, {"columns": ["action"]}, "Cannot tell"),
        ({"c1": ["D", "I"]}, {"columns": ["c1", "c2"], "has_header": False}, "Cannot tell"),
        ({"flag": ["D", "I"]}, {"columns": ["src", "dst"]}, "Cannot tell"),
    ],
)
def test_a_batch_is_read_by_its_words_or_stops(columns, facts, expected):
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            judged(columns, **facts)
    else:
        assert judged(columns, **facts) == expected


@pytest.mark.parametrize(
    ("words", "is_feed"),
    [
        (["c", "d"], True),
        (["I", "U"], True),
        (["c", "c", "d", "?"], True),
        (["r", "c", None], False),
        (["transfer", "transfer", "delete"], False),
    ],
)
def test_whole_edges_stop_only_if_they_are_a_feed_that_removes(words, is_feed):
    if is_feed:
        with pytest.raises(InputError, match="--change-column none"):
            judged({"op": words}, is_batch=False)
    else:
        assert len(judged({"op": words}, is_batch=False)) == len(words)


@pytest.fixture(scope="module")
def states():
    return {}


@pytest.fixture
def state(spark, platform, states, tmp_path_factory):
    """For tests that only read it."""
    if platform not in states:
        states[platform] = tmp_path_factory.mktemp("feeds") / "state"
        detect_communities(spark.createDataFrame(BASE, "src long, dst long"), state=states[platform]).unpersist()
    return states[platform]


def event(op, before=None, after=None):
    before, after = ({"src": row[0], "dst": row[1]} if row else None for row in (before, after))
    return {"before": before, "after": after, "source": {"table": "edges"}, "op": op, "ts_ms": 1}


def lines(*objects):
    return "".join(json.dumps(one) + "\n" for one in objects)


FILES = [
    ("a.csv", "user;_CHANGE_TYPE;friend;_commit_version\n3;delete;4;7\n1;insert;5;7\n", (), MOVE),
    ("a.csv", "src,dst,op\n3,4,d\n1,5,c\n", (), MOVE),
    ("a.csv", "src,dst,__deleted\n3,4,true\n1,5,false\n", (), MOVE),
    (
        "a.csv",
        "A,B,METADATA$ACTION,METADATA$ISUPDATE,METADATA$ROW_ID\n3,4,DELETE,TRUE,x\n1,5,INSERT,TRUE,x\n",
        (),
        MOVE,
    ),
    ("a.csv", "D,3,4\nI,1,5\n", ("--change-column", "1"), MOVE),
    ("a.csv", "D,3,4\nI,1,5\n", (), "--change-column 1"),
    ("a.csv", "3,4,delete\n1,5,insert\n", (), "Cannot tell"),
    ("a.csv", "src,dst,what\n3,4,delete\n1,5,insert\n", ("--change-column", "what"), MOVE),
    ("a.csv", "src,dst,op\n3,4,d\n1,5,c\n", ("--change-column", "none"), ADDS),
    ("a.csv", "src,dst,operation\n3,4,transfer\n1,5,transfer\n", (), ADDS),
    ("a.csv", "src,dst,row_kind\n3,4,+U\n", ("--skip-invalid",), r"\+U without -U"),
    ("a.csv", "src,dst,__op,__deleted\n3,4,u,false\n", ("--skip-invalid",), "do not give the old row"),
    ("a.txt", "3 4 {'_change_type': 'delete'}\n", (), "mentions _change_type"),
    ("op=d/a.csv", "src,dst\n1,3\n", (), "in the names of its folders"),
    ("a.jsonl", lines({"src": 3, "dst": 4, "__op": "d"}, {"src": 1, "dst": 5, "__op": "c"}), (), MOVE),
    ("a.jsonl", lines(event("d", (3, 4)), None, event("c", None, (1, 5))), (), MOVE),
    ("a.json", lines({"schema": {}, "payload": event("u", (3, 4), (1, 5))}, {"payload": None}), (), MOVE),
    ("a.jsonl", lines(event("u", None, (1, 5))), (), "do not give the old row"),
    ("a.csv", "a,b,op\n3,4,d\n", ("--sql", "SELECT a AS src, b AS dst FROM input"), "leaves out the change column"),
    ("a.csv", "a,b,op\n2,4,d\n0,5,c\n", ("--sql", "SELECT a + 1 AS src, b AS dst, op FROM input"), MOVE),
    ("a.csv", "a,b,__op\n3,4,d\n", ("--sql", "SELECT a src, b dst FROM input WHERE __op <> 'r'"), "leaves out"),
    ("a.csv", "a,b,kind\n3,4,delete\n", ("--sql", "SELECT a src, b dst FROM input"), "leaves out"),
    ("a.csv", "a,b\n3,4\n", ("--sql", "SELECT a src, b dst FROM input GROUP BY 1, 2"), "combines rows"),
    ("a.csv", "src,dst,kind,__op\n1,2,void,u\n1,5,pay,c\n", ("--where", "kind = 'pay'"), "old row"),
    # Without ANSI mode, as on Spark 3.5, the nulls make the ids text, and that is refused first.
    (
        "a.jsonl",
        lines(event("d", (None, None)), event("c", None, (1, 5))),
        ("--where", "src > 0"),
        "old row|of type string",
    ),
    ("a.csv", "d,3,4\nc,1,5\n", (), "--change-column 1"),
    ("a.csv", "D,20260101,3,4\nI,20260102,1,5\n", ("--change-column", "1"), "--src and --dst"),
    ("a.csv", "D,20260101,3,4\nI,20260102,1,5\n", ("--change-column", "1", "--src", "3", "--dst", "4"), MOVE),
    ("a.csv", "20260101,D,3,4\n20260102,I,1,5\n", ("--change-column", "2"), "--src and --dst"),
    ("a.csv", "src,dst,kind\n1,5,UPDATE_AFTER\n", ("--change-column", "kind"), r"\+U without -U"),
    ("a.csv", "Op,src,dst,amount\nD,3,4,9\nI,1,5,9\nD,1,2,1\n", ("--where", "amount > 5"), MOVE),
    ("shard=d/a.csv", "src,dst\n1,3\n", (), {(1, 3): 1}),
    ("queue=removed/a.csv", "src,dst,op\n3,4,d\n1,5,c\n", (), MOVE),
    ("a.txt", "+I[1, 5]\n-D[3, 4]\n", (), "as Flink prints it"),
    ("a.csv", "src,dst,row_kind\n1,5,UPDATE_AFTER\n", (), r"\+U without -U"),
    ("a.csv", "src,dst,row_kind\n3,4,UPDATE_BEFORE\n1,5,UPDATE_AFTER\n", (), MOVE),
    ("a.csv", "src,dst,_change_type\n1,5,update_postimage\n", (), {(1, 5): 1}),
    ("Action=delete/a.csv", "src,dst\n1,3\n", (), "in the names of its folders"),
    ("is_deleted=true/a.csv", "src,dst\n1,3\n", (), "in the names of its folders"),
    ("Action=delete/a.csv", "src,dst\n1,3\n", ("--change-column", "none"), {(1, 3): 1}),
    ("action=insert/day=1/a.csv", "src,dst\n1,3\n", (), {(1, 3): 1}),
    ("a.csv", "Op,src,dst,kind\nD,3,4,\nI,1,5,pay\n", ("--where", "kind = 'pay'"), "only their key"),
    ("a.csv", "Op,src,dst,kind\nD,3,4,pay\nD,1,2,void\nI,1,5,pay\nI,1,6,\n", ("--where", "kind = 'pay'"), MOVE),
    ("a.csv", "Op,src,dst,kind\nD,3,4,\nI,1,5,pay\n", ("--where", "kind IS NOT NULL AND kind = 'pay'"), {(1, 5): 1}),
    ("a.csv", "src,dst,kind,_change_type\n3,4,,delete\n1,5,pay,insert\n", ("--where", "kind = 'pay'"), {(1, 5): 1}),
    (
        "a.jsonl",
        lines({"op": "u", "before": {"src": 3, "dst": 4}, "after": {"src": 3, "dst": 4, "kind": "pay"}}),
        ("--where", "kind = 'pay'"),
        "only their key",
    ),
]


@pytest.mark.parametrize(("name", "text", "flags", "expected"), FILES)
def test_a_files_deletes_are_never_taken_for_inserts(spark, state, tmp_path, name, text, flags, expected):
    saved(tmp_path / name, text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            loaded_changes(spark, state, tmp_path, *flags)
    else:
        assert loaded_changes(spark, state, tmp_path, *flags)[0] == expected


def test_parquet_feeds_are_read_by_the_same_rules(spark, state, tmp_path):
    image = "struct<src: int, dst: int>"
    for number, (rows, schema) in enumerate(
        [
            ([("D", 3, 4), ("I", 1, 5)], "Op string, a int, b int"),
            ([(3, 4, True), (1, 5, False)], "src int, dst int, __deleted boolean"),
            ([((3, 4), (1, 5), "u")], f"before {image}, after {image}, op string"),
        ]
    ):
        spark.createDataFrame(rows, schema).write.parquet(str(tmp_path / str(number)))
        assert loaded_changes(spark, state, tmp_path / str(number))[0] == MOVE


def test_a_key_that_first_comes_after_the_sample_of_json_is_not_overlooked(spark, state, tmp_path):
    rows = lines(*({"src": 1, "dst": 5} for _ in range(10_001)), {"src": 3, "dst": 4, "__deleted": "true"})
    assert loaded_changes(spark, state, saved(tmp_path / "a.jsonl", rows))[0] == {(1, 5): 10_001, (3, 4): -1}


@pytest.mark.slow
def test_frames_are_read_as_feeds_and_a_column_that_the_first_run_had_as_data_stays_data(spark, tmp_path):
    state = tmp_path / "state"
    rows = [(*row, "delete" if row == (1, 2) else "transfer") for row in BASE]
    detect_communities(spark.createDataFrame(rows, ["src", "dst", "operation"]), state=state).unpersist()
    changes = pd.DataFrame({"src": [3, 1], "dst": [4, 5], "operation": ["delete", "delete"], "row_kind": ["-U", "+U"]})
    update_communities(changes, state=state).unpersist()
    assert state_rows(spark, state) == multiset(BASE) - Counter([(3, 4)]) + Counter([(1, 5)])


@pytest.mark.slow
def test_no_command_or_function_takes_a_feed_for_edges(nslpa, spark, tmp_path):
    feed = saved(tmp_path / "feed.csv", as_csv([(1, 2, "c"), (2, 3, "d")], "src,dst,op"))
    result = saved(tmp_path / "result.csv", as_csv([(1, 0), (2, 0), (3, 0)], "id,community"))
    out = ("--output", tmp_path / "out.csv")
    query = ("--sql", "SELECT src, dst FROM input")
    for command in (["detect", feed, *out], ["detect", feed, *out, *query], ["verify", feed, result]):
        assert "look like a change feed" in nslpa(*command, status=2).err
    assert "3 vertices" in nslpa("verify", feed, result, "--change-column", "none").out
    frame = pd.DataFrame({"src": [1, 2], "dst": [2, 3], "__deleted": [False, True]})
    with pytest.raises(InputError, match="look like a change feed"):
        detect_communities(frame)
    with pytest.raises(InputError, match="look like a change feed"):
        evaluate(frame, pd.DataFrame({"id": [1, 2, 3], "community": [0, 0, 0]}))
