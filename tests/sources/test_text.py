"""Text files, read by Spark."""

import csv
import gzip
import io

import networkx as nx
import pytest

from nslpa_spark.errors import InputError
from nslpa_spark.io.sources import ReadOptions, read_assignment, read_edges, read_vertices
from tests.sources.rows import rows

PAST_THE_SAMPLE = "1,2\n" * 300_000


def test_a_spreadsheet_export_is_read_and_described(spark, write):
    text = 'Friends;;\r\n;;\r\nFrom;To;Tie.strength\r\n"Snow; Jon";Zoë €;0,5\r\n\r\n Zoë € ;"6"" Al";2\r\n'
    path = write(text.encode("cp1252"), "my edges [1]*.csv")
    reading = read_edges(spark, path, weight="tie.strength")
    assert rows(reading.frame) == [("Snow; Jon", "Zoë €", 0.5), ("Zoë €", '6" Al', 2.0)]
    assert reading.description == (
        f"Read {path} as semicolon-separated text; not UTF-8, so taken as cp1252; with a header; skipped 'Friends;;'; "
        "src = 'From', dst = 'To', weight = 'Tie.strength'; decimal commas; string ids."
    )


@pytest.mark.parametrize(("encoding", "end", "given"), [("utf-16", "\r\n", None), ("shift_jis", "\r", "shift_jis")])
def test_encodings_of_several_bytes(spark, write, encoding, end, given):
    path = write(gzip.compress(f"src\tdst{end}東京\t上{end}上\tb".encode(encoding)), "edges.gz")
    assert rows(read_edges(spark, path, ReadOptions(encoding=given)).frame) == [("上", "b"), ("東京", "上")]


def test_integers_to_their_limits_among_comments(spark, write):
    reading = read_edges(spark, write(f"\ufeff# by me\n{-(2**63)}  {2**63 - 1} 5\n#7 8 9\n% so far\n 0\t-1 5\n"))
    assert rows(reading.frame) == [(-(2**63), 2**63 - 1), (0, -1)]
    assert "column 3 not used (--weight 3" in reading.description


@pytest.mark.parametrize("odd", ["007", str(2**63)])
def test_one_id_that_would_change_keeps_all_as_text(spark, write, odd):
    assert rows(read_edges(spark, write(f"7,8\n8,{odd}\n")).frame) == [("7", "8"), ("8", odd)]


def test_networkx_attributes_give_the_weight(spark, write):
    path = write("1 2 {'kind': 'a b', 'weight': 2.5}\n2 3 {}\n")
    assert rows(read_edges(spark, path, weight="3").frame) == [(1, 2, 2.5), (2, 3, None)]


def test_a_header_that_is_also_an_edge_is_dropped_once(spark, write):
    assert rows(read_edges(spark, write("0,1\n0,1\n1,2\n"), ReadOptions(header=True)).frame) == [(0, 1), (1, 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("src,dst,w\n1,2,1\n2,3,0,5\n", r"1 row has other than 3 fields: '2,3,0,5'.*--skip-invalid"),
        ('src,dst,w\n1,2,1\n"2,3,1\n', r"quote that is not closed.*--skip-invalid"),
        ("src,dst,w\n1,2,1\n2,3,heavy\n", r"weight that is not a number: '2,3,heavy'"),
        ("src,dst,w\n1,2,1\n2,NULL,1\n", r"no value in place of an id: '2,NULL,1'.*--id-type string"),
        ("src,dst,w\n1,2.0,1\n2,3.0,1\n", r"2 rows have an id .*as a fraction.*--id-type string"),
        ("src;dst;w\n1;1,000;1\n2;3;1\n", r"in thousands.*among integer ids.*--id-type string"),
        ("src,dst,w\n1,2,1\n2,3,1\nTotal,3,2\n", r"stray cell.*'Total,3,2'.*--id-type string.*--skip-invalid"),
        ("src,dst,w\n1,2,1\n\uff11\uff12,3,1\n", r"full-width.*--id-type string"),
        ("src,dst,w\nann,bob,1\ncy,ann,1\ncy,#REF!,1\n", r"spreadsheet's error.*'cy,#REF!,1'"),
        ("src;dst;w\n1;2;1.250\n2;3;900\n", r"point may mark decimals or thousands.*--decimal"),
        ("src;dst;w\n1;2;1.5\n2;3;0,5\n", r"decimal comma, while others have a point.*--decimal"),
        ("src;dst;w\n1;1.000;1\n2;3;1\n", r"in thousands.*among integer ids"),
        ("src;dst;w\n1;2;1,250\n", r"decimals or thousands: '1;2;1,250'.*--decimal"),
    ],
)
def test_a_fault_is_refused_with_its_row_and_flag(spark, write, content, message):
    with pytest.raises(InputError, match=message):
        read_edges(spark, write(content), weight="w")


@pytest.mark.parametrize(
    ("tail", "message"), [(b"Jos\xe9,3\n", "--encoding"), (b"3," + b"9" * 2**20, "1 MiB")], ids=["bytes", "length"]
)
def test_a_fault_past_the_sample_is_refused_even_when_skipping(spark, write, tail, message):
    with pytest.raises(InputError, match=message):
        read_edges(spark, write(PAST_THE_SAMPLE.encode() + tail), skip_invalid=True)


def test_skipping_turns_malformed_rows_into_nulls(spark, write):
    path = write("src;dst;w\n1;2;1.250,5\n2;3;x\n3;4;5;6\n4;NA;1\n")
    reading = read_edges(spark, path, ReadOptions(decimal=","), weight="w", skip_invalid=True)
    assert rows(reading.frame) == [(1, 2, 1250.5), (2, 3, None), (4, None, 1.0), (None, None, None)]


@pytest.mark.parametrize("content", ["", "# nothing\n", "src,dst,w\n"])
def test_a_file_without_rows_is_an_empty_frame(spark, write, content):
    frame = read_edges(spark, write(content), weight="w").frame
    assert (frame.dtypes, frame.count()) == ([("src", "bigint"), ("dst", "bigint"), ("weight", "double")], 0)


def test_a_filter_sees_numbers_and_partition_columns(spark, write, tmp_path):
    write("src,dst,w\n1,2,0.5\n2,3,0\n", "day=1/part-0.csv")
    write("src,dst,w\nx,y,1\n", "day=2/part-0.csv")
    assert rows(read_edges(spark, str(tmp_path), where="day = 1 AND w > 0").frame) == [(1, 2)]
    assert rows(read_edges(spark, f"{tmp_path}/day=*", where="day = 2").frame) == [("x", "y")]
    with pytest.raises(InputError, match=r"--where 'month = 1'.*\['src', 'dst', 'w', 'day'\]"):
        read_edges(spark, str(tmp_path), where="month = 1")


def test_parts_in_subfolders_with_and_without_headers(spark, write, tmp_path):
    for name, content in {"_SUCCESS": "", "a": "", "b": "person,friend\n1,2\n", "c": "2,3\n", "d/e": "3,4\n"}.items():
        write(content, name)
    assert rows(read_edges(spark, str(tmp_path)).frame) == [(1, 2), (2, 3), (3, 4)]


def test_parts_whose_columns_differ_are_refused(spark, write, tmp_path):
    write("src,dst,w\n1,2,3\n", "a.csv")
    write("w,src,dst\n1,2,3\n", "b.csv")
    with pytest.raises(InputError, match=r"a\.csv and b\.csv differ in their columns"):
        read_edges(spark, f"{tmp_path}/*.csv")


@pytest.mark.parametrize(("delimiter", "more"), [(",", ["two\r\nlines"]), ("\t", [])])
def test_awkward_ids_of_a_result_come_back_exactly(spark, write, tmp_path, delimiter, more):
    ids = ["# a", "%b", " c ", 'say "d"', '"', "e,f", "g\th", "i\\", 'j\\"k', "NULL", "007", "id", *more]
    expected = [(name, i) for i, name in enumerate(ids)]
    for part in range(2):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([("id", "community"), *expected[part::2]])
        write(text.getvalue(), f"part-{part}")
    assert rows(read_assignment(spark, str(tmp_path)).frame) == sorted(expected, key=repr)


def test_groups_with_names_and_fixed_vertices(spark, write):
    reading = read_assignment(spark, write("node,group,fixed\n1,01,TRUE\n2,1,\n"))
    assert rows(reading.frame) == [(1, "01", True), (2, "1", False)]


def test_a_vertex_list(spark, write):
    assert rows(read_vertices(spark, write("id\nJon Snow\nStark, Arya\n")).frame) == [("Jon Snow",), ("Stark, Arya",)]


def test_json_lines_keep_their_strings(spark, write):
    path = write('{"to": "7", "from": 1, "a.b": 0.5}\n\n{"from": 2, "to": "8"}\n{"from": 3,\n')
    reading = read_edges(spark, path, weight="a.b", skip_invalid=True)
    assert rows(reading.frame) == [("1", "7", 0.5), ("2", "8", None), (None, None, None)]


def test_matrix_market_declares_its_vertices_and_its_length(spark, write):
    text = "%%MatrixMarket matrix coordinate integer symmetric\n% by me\n4 4 2\n2 1 7\n"
    reading = read_edges(spark, write(text + "4 4 2\n"), weight="3")
    assert rows(reading.frame) == [(2, 1, 7.0), (4, 4, 2.0)]
    assert rows(reading.vertices) == [(1,), (2,), (3,), (4,)]
    with pytest.raises(InputError, match="promises 2 entries, and it holds 1"):
        read_edges(spark, write(text, "cut.mtx"))


def test_plain_and_unusual_rows_of_text_ids_meet_in_one_frame(spark, write):
    path = write('source,target,w\nann,bob b,0.5\n# cy,di,1\n#cy, di,1e2\nsource,bob b,2\n"e,f",7,3\nann,di,4\n')
    assert rows(read_edges(spark, path, weight="w").frame) == [
        ("#cy", "di", 100.0),
        ("ann", "bob b", 0.5),
        ("ann", "di", 4.0),
        ("e,f", "7", 3.0),
        ("source", "bob b", 2.0),
    ]


def test_a_fixed_vertex_past_the_sample_of_json_stays_fixed(spark, write):
    path = write('{"id": 1, "community": 1}\n' * 10_000 + '{"id": 2, "community": 1, "fixed": true}\n')
    assert rows(read_assignment(spark, path).frame.distinct()) == [(1, 1, False), (2, 1, True)]


def test_skipping_drops_stray_cells_and_errors_and_keeps_integers(spark, write):
    path = write("src,dst\n-,-\n1,2\n#N/A,3\n2,1e+05\n# a remark\n100000,inf\n3,1\n4,1\nTotal,3\n")
    kept = [(1, 2), (2, 100000), (3, 1), (4, 1)]
    dropped = [(100000, None), (None, 3), (None, 3), (None, None)]
    assert rows(read_edges(spark, path, skip_invalid=True).frame) == sorted(kept + dropped, key=repr)


@pytest.mark.parametrize("words", [[f"{i}X" for i in range(11)], ["X", "X", "Y"]], ids=["many", "recurring"])
def test_words_among_more_integers_may_be_ids(spark, write, words):
    path = write("".join(f"{i},{i + 1}\n{i},{word}\n" for i, word in enumerate(words)))
    assert read_edges(spark, path, skip_invalid=True).frame.dtypes == [("src", "string"), ("dst", "string")]


def test_a_stray_cell_in_a_list_of_vertices_is_refused_unless_ids_are_text(spark, write):
    path = write("id\n1\n2\nTotal\n")
    with pytest.raises(InputError, match="stray cell"):
        read_vertices(spark, path)
    assert rows(read_vertices(spark, path, has_text=True).frame) == [("1",), ("2",), ("Total",)]


@pytest.mark.parametrize(
    "weights",
    [("1,200.5", "1,250", "3"), ("1.200,5", "1.250", "3"), ("1\xa0200,5", "1 250", "3,0"), ("1'200.5", "1250", "3")],
)
def test_a_weight_with_one_reading_settles_the_others(spark, write, weights):
    path = write("src\tdst\tw\n" + "".join(f"{i}\t9\t{weight}\n" for i, weight in enumerate(weights)))
    assert [row[2] for row in rows(read_edges(spark, path, weight="w").frame)] == [1200.5, 1250, 3]


def test_networkx_tuples_with_a_named_attribute(spark, tmp_path):
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, {edge: {"weight": 9, "unit cost": i + 0.5} for i, edge in enumerate(graph.edges)})
    nx.write_edgelist(graph, path := str(tmp_path / "grid"))
    expected = sorted((str(u), str(v), cost) for u, v, cost in graph.edges(data="unit cost"))
    assert rows(read_edges(spark, path, weight="unit cost").frame) == expected
    with pytest.raises(InputError, match="no attribute 'length'"):
        read_edges(spark, path, weight="length")


def test_rows_of_vertices_above_the_edges_declare_them(spark, write):
    path = write('"_id","name","_start","_end","_type"\n"5","a",,,\n"6","b",,,\n"7","c",,,\n,,"5","6","A"\n,,6,7,B\n')
    reading = read_edges(spark, path, where="_type = 'A'")
    assert (rows(reading.frame), rows(reading.vertices)) == ([(5, 6)], [(5,), (6,), (7,)])


def test_two_sides_have_a_type_each_and_some_formats_bring_them(spark, write):
    reading = read_edges(spark, write("user\x01film\n1\x01Up\n1e+05\x01Jaws\n2\x017\n"), bipartite=True)
    assert (rows(reading.frame), reading.ends) == ([(1, "Up"), (100000, "Jaws"), (2, "7")], ("user", "film"))
    konect = write("% bip unweighted\n1 1\n", "out.films")
    assert [read_edges(spark, konect, bipartite=given).bipartite for given in (None, False)] == [True, False]
    reading = read_edges(spark, write("%%MatrixMarket matrix coordinate pattern general\n1 2 1\n1 2\n", "m"))
    assert (rows(reading.frame), rows(reading.vertices)) == ([(1, 2)], [(1, "dst"), (1, "src"), (2, "dst")])
