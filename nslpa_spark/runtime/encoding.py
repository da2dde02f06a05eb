"""Messages as rows of a DataFrame, and back. This is the workers' side of the Spark exchange.

A message travels as a JSON header and its arrays' words, with integers and decimals bit-packed. That is cut into rows
of bounded size, since a Spark row and an Arrow column each end at 2 GiB. States store such rows, so their columns are a
format. That format has no decimals, and no lists of distinct keys.
"""

from __future__ import annotations

import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from nslpa_spark.kernels import bits, decimals
from nslpa_spark.kernels.arrays import take
from nslpa_spark.kernels.index import factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.runtime.messages import DRIVER, Envelope, Fields, Inbox, is_stored, kind_of, repeating_field

# The slot is a shuffle key that leads to the task of partition `part`. `parcel` is the message's number.
SCHEMA = "slot int, part int, kind string, parcel long, chunk int, data binary"
CHUNK_BYTES = 1 << 18  # the JVM's usual collector is slow with larger arrays
BATCH_BYTES = 2 << 20
MEMORY_BYTES = 256 << 20  # of messages per task; the rest waits on local disk

Packing = bool | dict[str, Any]  # whether an array is packed as integers, or else how its two pieces are

_WIDE = 1 << 32  # narrower integers gain too little from a list of the distinct ones
_PADDING = np.zeros(8, np.uint8)
_NUMBER_BITS = 24  # a message's number holds its step, its sender, and its place among the task's messages


def encode(fields: Fields, packing: bool = True, with_decimals: bool = False, repeating: str | None = None) -> Array:
    """Return the bytes of a message, without its fields that are None. Each array begins at a multiple of 8."""
    header, blocks = [], []
    for name, value in fields.items():
        if value is None:
            continue
        array = np.asarray(value)
        flat = np.ascontiguousarray(array).reshape(-1)
        flat = flat.view(np.uint8) if array.dtype == np.bool_ else flat
        packed, pieces = _packed(flat, with_decimals, name == repeating) if packing else (False, [flat])
        size = sum(piece.nbytes for piece in pieces)
        header.append((name, array.dtype.str, size, packed, array.ndim == 0, *array.shape[1:]))
        blocks += [*(piece.view(np.uint8) for piece in pieces), _PADDING[: -size % 8]]
    head = json.dumps(header).encode()
    head += b" " * (-len(head) % 8)
    return np.concatenate([np.frombuffer(len(head).to_bytes(8, "little") + head, np.uint8), *blocks])


def _packed(flat: Array, with_decimals: bool, may_repeat: bool) -> tuple[Packing, list[Array]]:
    if flat.size >= 64 and flat.dtype.type in bits.PACKABLE:
        if may_repeat and int(flat.max()) - int(flat.min()) >= _WIDE:
            distinct, codes = factorize(flat)
            if 2 * len(distinct) <= flat.size:
                return {"distinct": len(distinct)}, [distinct, *bits.packed_pieces(codes)]
        return True, bits.packed_pieces(flat)
    may_be_decimal = with_decimals and flat.size >= decimals.FEWEST_VALUES and flat.dtype == np.float64
    if may_be_decimal and (scale := decimals.scale_of(flat)):
        whole, errors = decimals.packed_pieces(flat, scale)
        if sum(map(len, whole + errors)) < flat.size:  # the sample may mislead, and a small message must stay one row
            return {"scale": scale, "words": sum(map(len, whole))}, whole + errors
    return False, [flat]


def _unpacked(block: Array, dtype: str, packed: Packing) -> Array:
    if isinstance(packed, dict) and "distinct" in packed:
        distinct, codes = np.split(block.view(np.int64), [packed["distinct"]])
        return take(distinct.copy(), bits.unpack(codes.view(np.uint64), np.int32))
    if isinstance(packed, dict):
        whole, errors = np.split(block.view(np.uint64), [packed["words"]])
        return decimals.unpack(whole, errors, packed["scale"])
    return bits.unpack(block.view(np.uint64), np.uint8 if dtype == "|b1" else dtype) if packed else block.copy()


def decode(*chunks: Any) -> Fields:
    """Return writable arrays in their original types. A number comes back as a number."""
    pieces = [np.frombuffer(chunk, np.uint8) for chunk in chunks]
    data = pieces[0] if len(pieces) == 1 and pieces[0].view(np.uint64).flags.aligned else np.concatenate(pieces)
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    fields = {}
    for name, dtype, size, packed, is_number, *row_shape in json.loads(data[8:start].tobytes().decode()):
        flat = _unpacked(data[start : start + size], dtype, packed)
        fields[name] = flat.view(dtype).item() if is_number else flat.view(dtype).reshape(-1, *row_shape)
        start += size + -size % 8
    return fields


def to_arrow_stream(table: pa.Table) -> Array:
    """Return a table as bytes, for a message whose columns are no plain arrays."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_arrow_stream(data: Any) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(np.array(np.frombuffer(data, np.uint8)))).read_all()  # a copy is aligned


def binary(data: Array, starts: Array) -> pa.Array:
    """A column whose row i is `data[starts[i]:starts[i + 1]]`."""
    offsets = pa.array(starts * data.itemsize).cast(pa.int32())  # refuses what would overflow
    return pa.Array.from_buffers(pa.binary(), len(starts) - 1, [None, offsets.buffers()[1], pa.py_buffer(data)])


def from_binary(column: pa.Array) -> tuple[Array, Array]:
    """`starts` and bytes, as `binary` takes them, whichever width the session gives Arrow's offsets."""
    _, starts, data = column.buffers()
    wide = pa.types.is_large_binary(column.type) or pa.types.is_large_string(column.type)
    places = np.frombuffer(starts, np.int64 if wide else np.int32)[column.offset : column.offset + len(column) + 1]
    return places.astype(np.int64) - places[0], np.frombuffer(data or b"", np.int8)[places[0] : places[-1]]


def to_batches(sent: Iterable[tuple[int, Envelope]], slots: Sequence[int], step: int = 0) -> Iterator[pa.RecordBatch]:
    """Turn each sender's messages into rows in `SCHEMA`. `step` tells them from all others that they may meet."""
    rows: list[tuple] = []
    size = 0
    for place, (sender, (to, message)) in enumerate(sent):
        packing = to != DRIVER  # so that the driver needs no kernel
        data = encode(message._asdict(), packing, not is_stored(type(message)), repeating_field(type(message)))
        slot = slots[(sender if to == DRIVER else to) % len(slots)]
        number = ((step % 2**15) << _NUMBER_BITS | sender) << _NUMBER_BITS | place
        for chunk, start in enumerate(range(0, len(data), CHUNK_BYTES)):
            rows.append((slot, to, kind_of(type(message)), number, chunk, data[start : start + CHUNK_BYTES]))
            size += len(rows[-1][-1])
            if size >= BATCH_BYTES:
                yield _batch(rows)
                rows, size = [], 0
    if rows:
        yield _batch(rows)


def _batch(rows: list[tuple]) -> pa.RecordBatch:
    *addresses, chunks = zip(*rows, strict=True)
    types = (pa.int32(), pa.int32(), pa.string(), pa.int64(), pa.int32())
    columns = [pa.array(values, kind) for values, kind in zip(addresses, types, strict=True)]
    columns.append(binary(np.concatenate(chunks), np.cumsum([0, *map(len, chunks)])))
    return pa.RecordBatch.from_arrays(columns, [field.split()[0] for field in SCHEMA.split(",")])


def to_inboxes(batches: Iterable[pa.RecordBatch], partitions: int) -> Iterator[Inbox]:
    """Sort a task's rows by partition, since small partitions share a task."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    with tempfile.TemporaryFile(dir=folder if os.path.isdir(folder) else None) as spool:
        waiting: dict[int, dict[tuple[str, int], dict[int, Any]]] = defaultdict(lambda: defaultdict(dict))
        received = 0
        for batch in batches:
            received += batch.nbytes
            addresses = zip(*(batch[name].to_pylist() for name in ("part", "kind", "parcel", "chunk")), strict=True)
            for (part, kind, number, chunk), data in zip(addresses, batch["data"], strict=True):
                if received > MEMORY_BYTES:
                    waiting[part][kind, number][chunk] = spool.tell(), spool.write(data.as_buffer())
                else:
                    waiting[part][kind, number][chunk] = data.as_buffer()
        while waiting:
            part, messages = waiting.popitem()
            inbox = Inbox(part, partitions)
            for kind, number in sorted(messages):
                sender = (number >> _NUMBER_BITS) % 2**_NUMBER_BITS
                inbox.add(kind, sender, partial(_load, spool, messages.pop((kind, number))))
            yield inbox


def _load(spool: IO[bytes], chunks: dict[int, Any]) -> Fields:
    """Decode one message. Each chunk is a buffer, or a position and a length in `spool`."""

    def read(chunk: Any) -> Any:
        if not isinstance(chunk, tuple):
            return chunk
        spool.seek(chunk[0])
        return spool.read(chunk[1])

    return decode(*(read(chunks.pop(place)) for place in sorted(chunks)))
