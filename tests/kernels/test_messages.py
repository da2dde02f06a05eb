"""Messages: their encoding, the order in which they are read, and values by label."""

import tracemalloc
from typing import NamedTuple

import numpy as np
import pytest

from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.partition import boundary, build
from nslpa_spark.runtime import encoding
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.encoding import to_batches, to_inboxes
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.runtime.messages import Envelope, in_small_messages, stored_as
from nslpa_spark.solve.assignment import OtherLabels
from nslpa_spark.solve.layers import LabelReader, to_ghosts

KEYS = np.random.default_rng(0).integers(-(2**63), 2**63, 500_000)
CENTS = np.random.default_rng(0).integers(-30_000, 30_000, 150_000) / 100
ODD_FLOATS = [np.nan, np.inf, -np.inf, -0.0, 5e-324, -1.7e308, 2.0**63, 1 / 3]


class Sample(NamedTuple):
    array: np.ndarray
    other: np.ndarray | None = None
    number: float = 0.5


def round_trip():
    sent = [(7, Envelope(3, Sample(KEYS, KEYS % 100)))]
    return [(inbox.part, *next(inbox.from_each(Sample))) for inbox in to_inboxes(to_batches(sent, [0]), 4)]


def test_a_message_of_several_rows_arrives_whole_through_the_disk(monkeypatch):
    monkeypatch.setattr(encoding, "MEMORY_BYTES", 0)
    [(part, sender, message)] = round_trip()
    assert (part, sender, message.other.dtype) == (3, 7, np.int64)
    assert np.array_equal(message.array, KEYS)
    assert np.array_equal(message.other, KEYS % 100)


def test_a_worker_keeps_nothing_of_the_messages_that_it_has_sent():
    round_trip()
    tracemalloc.start()
    try:
        round_trip()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < KEYS.nbytes / 10 < peak


@pytest.mark.parametrize(
    "array",
    [
        *map(np.int64, ([], [0] * 70, [-(2**63), 2**63 - 1] * 40, [-129, 127] * 40, [2**31] * 400_000)),
        KEYS[:999] > 0,
        KEYS[:300].reshape(100, 3),
        np.arange(8.0).reshape(2, 4).T,
        np.empty((0, 2)),
    ],
)
def test_a_message_comes_back_whole_from_bounded_rows_in_any_order(array):
    batches = list(to_batches([(0, Envelope(3, Sample(array)))], [0]))
    assert max(len(row.as_py()) for batch in batches for row in batch["data"]) <= encoding.CHUNK_BYTES
    rows = [batch.slice(row, 1) for batch in batches for row in range(len(batch))]
    [(got, other, number)] = [inbox.one(Sample) for inbox in to_inboxes(reversed(rows), 4)]
    assert (got.tolist(), got.dtype, got.shape, other, number) == (array.tolist(), array.dtype, array.shape, None, 0.5)


def rows_of(message):
    return [row.as_py() for batch in to_batches([(0, Envelope(0, message))], [0]) for row in batch["data"]]


@pytest.mark.parametrize(
    ("floats", "most_bytes"),
    [
        pytest.param(CENTS, 2.4, id="amounts"),
        pytest.param(abs(CENTS) + abs(CENTS[::-1]), 2.7, id="sums"),
        pytest.param(np.arange(9000.0).reshape(-1, 2) % 16, 0.9, id="counts"),
        pytest.param(np.r_[1, ODD_FLOATS, CENTS], 2.5, id="a few of any value"),
        pytest.param(KEYS.view(np.float64), 8.01, id="any bits"),
        pytest.param(np.where(np.arange(6400) % 101, KEYS[:6400].view(np.float64), 1), 8.05, id="a misleading sample"),
    ],
)
def test_floats_come_back_bit_for_bit_and_decimals_travel_in_few_bytes(floats, most_bytes):
    rows = rows_of(Sample(floats))
    got = encoding.decode(*rows)["array"]
    assert (got.tobytes(), got.dtype, got.shape, got.flags.writeable) == (floats.tobytes(), float, floats.shape, True)
    assert sum(map(len, rows)) < most_bytes * floats.size


@pytest.mark.parametrize("message_type", [Labels, OtherLabels])
@pytest.mark.parametrize(
    ("labels", "most_bytes"),
    [
        pytest.param(KEYS[np.arange(300_000) % 200], 1.2, id="few wide ones"),
        pytest.param(np.int64([-(2**63), 2**63 - 1] * 5000), 0.3, id="the extremes"),
        pytest.param(KEYS[:10_000], 8.2, id="all distinct"),
        pytest.param(np.arange(10_000) % 200, 1.2, id="narrow ones"),
    ],
)
def test_labels_come_back_whole_and_a_repeated_one_travels_once(message_type, labels, most_bytes):
    rows = rows_of(message_type(KEYS[:0], labels, np.zeros(0, np.uint8)))
    got = encoding.decode(*rows)["label"]
    assert (got.tolist(), got.dtype, got.flags.writeable) == (labels.tolist(), np.int64, True)
    assert sum(map(len, rows)) < most_bytes * len(labels)


def test_floats_that_a_state_keeps_are_written_as_they_are():
    @stored_as("kept")
    class Kept(NamedTuple):
        array: np.ndarray

    assert b"".join(rows_of(Kept(CENTS))).endswith(CENTS.tobytes())


def test_messages_are_read_in_order_of_sender():
    sent = [(sender, Envelope(0, Sample(np.array([sender])))) for sender in (5, 99_999, 0, 12)]
    [joined] = [inbox.joined(Sample) for inbox in to_inboxes(to_batches(sent, [0]), 1)]
    assert joined.array.tolist() == [0, 5, 12, 99_999]


def test_a_small_message_is_one_row_even_if_nothing_in_it_packs():
    class Wide(NamedTuple):
        keys: np.ndarray
        volumes: np.ndarray

    sent = list(in_small_messages(Wide(KEYS, np.ones((len(KEYS), 2)))))
    assert sum(map(len, to_batches(enumerate(sent), [0]))) == len(sent)
    assert np.array_equal(np.concatenate([envelope.message.keys for envelope in sent]), KEYS)


@pytest.mark.parametrize(("how", "expected"), [(np.add, sum), (np.minimum, min)])
@pytest.mark.parametrize("shape", [(40,), (40, 2)])
def test_every_partition_learns_the_result_for_each_of_its_labels(how, expected, shape):
    draw, exchange = np.random.default_rng(1), LocalExchange(5)
    given = [Sample(draw.integers(-3, 4, shape), draw.integers(0, 99, 40)) for _ in range(3)]
    sent = exchange.send(Envelope(part, message) for part, message in enumerate(given))
    results = reduce_by_label(exchange, how, lambda inbox: inbox.one(Sample)[:2], sent)
    rows = [row for message in given for row in zip(message.array.tolist(), message.other.tolist(), strict=True)]
    for inbox in exchange.inboxes(sent, results):
        labels = inbox.one(Sample).array
        wanted = [expected(value for other, value in rows if other == label) for label in labels.tolist()]
        assert answers(inbox, labels).tolist() == wanted


@pytest.mark.parametrize(("labels", "most_bytes"), [(16, 1.5), (2000, 9)])
def test_ghosts_get_their_labels_and_few_labels_travel_in_few_bytes(labels, most_bytes):
    def labels_of(keys):
        return KEYS[keys % labels]

    src, dst = np.random.default_rng(1).integers(4000, size=(2, 40_000))
    partitions, sent = [build(src, dst, part=part, partitions=2) for part in (0, 1)], []
    for part, partition in enumerate(partitions):
        own = Labels(partition.own_keys, labels_of(partition.own_keys), np.zeros(partition.size, np.uint8))
        (ghosts,) = to_ghosts(boundary(partition), own)
        assert len(encoding.encode(ghosts.message._asdict())) < most_bytes * len(ghosts.message.label)
        sent += [(part, Envelope(part, own)), (part, ghosts)]
    for inbox in to_inboxes(to_batches(sent, [0]), 2):
        partition = partitions[inbox.part]
        assert LabelReader().known(partition, inbox).labels.tolist() == labels_of(partition.keys).tolist()
