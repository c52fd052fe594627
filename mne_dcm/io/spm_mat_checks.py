"""What a MATLAB file claims to hold, checked before any memory is spent on it."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from .._checks import check_memory

MAX_DEPTH = 48
# What a cell or a field costs in Python, even an empty one.
ITEM_BYTES = 256
HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _HANDLE, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX = 0x800

Element = tuple[int, memoryview]


class OversizedError(ValueError):
    """A file that would unpack to more than it may."""


class Allowance:
    """The bytes that a reading may still allocate."""

    def __init__(self, limit: float) -> None:
        self.limit, self._spent = limit, 0.0

    def spend(self, n_bytes: float, what: str) -> None:
        """Count an allocation that is about to be made, or refuse it."""
        self._spent += n_bytes
        if self._spent > self.limit:
            raise OversizedError(
                f"with {what} it unpacks to {self._spent / 1e6:.0f} MB or more, over "
                f"the limit of {self.limit / 1e6:.0f} MB"
            )
        if n_bytes > 1e6:
            check_memory(self._spent, "The file", "Save fewer fits in each file.")


def single_variables(stream: BinaryIO, allowance: Allowance) -> Iterator[io.BytesIO]:
    """Give each variable of a version 5 to 7 file as a checked file of its own.

    SciPy's reader trusts every size and type code, and so can crash on a damaged file.
    """
    header = stream.read(HEADER_BYTES)
    if header.startswith(b"# Created by Octave"):
        raise ValueError("it is Octave's text format; use save -v7")
    if header[124:] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise ValueError("it lacks the header of a MATLAB file")
    order = "<" if header.endswith(b"IM") else ">"
    end = stream.seek(0, io.SEEK_END)
    stream.seek(HEADER_BYTES)
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag.ljust(8, b"\xff"))
        if size > end - stream.tell():
            raise ValueError("it ends within a variable")
        allowance.spend(size, "a variable")
        content = stream.read(size)
        if kind == _COMPRESSED:
            tag, content = _unpack(content, order, allowance)
        if struct.unpack(f"{order}II", tag)[0] != _MATRIX:
            raise ValueError("a variable is not an array")
        _check_array(memoryview(content), order, allowance, 0)
        yield io.BytesIO(header + tag + content)


def _unpack(packed: bytes, order: str, allowance: Allowance) -> tuple[bytes, bytes]:
    unpacker = zlib.decompressobj()
    tag = unpacker.decompress(packed, 8)
    size = struct.unpack(f"{order}II", tag)[1]
    allowance.spend(size, "a compressed variable")
    content = unpacker.decompress(unpacker.unconsumed_tail, size + 8)
    if not unpacker.eof or len(content) < size:
        raise ValueError("a compressed variable does not have the size that it claims")
    return tag, content[:size]


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # Up to four bytes share eight with their tag.
            kind, size, first, last = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        else:
            first, last = start + 8, min(start + 8 + size + -size % 8, len(data))
        if first + size > last or kind not in _PLAIN_TYPES and kind != _MATRIX:
            raise ValueError("an element has an impossible size or type")
        yield kind, data[first : first + size]
        start = last


def _integers(element: Element, order: str) -> tuple[int, ...]:
    return struct.unpack(f"{order}{len(element[1]) // 4}I", element[1])


def _check_array(
    data: memoryview, order: str, allowance: Allowance, depth: int
) -> None:
    """Check that an array has just the parts that its class and shape call for."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested over {MAX_DEPTH} deep")
    parts, n_arrays = list[Element](), 0
    for kind, content in _elements(data, order):
        allowance.spend(ITEM_BYTES / 4, "its many cells and fields")
        if kind == _MATRIX:
            n_arrays += 1
            _check_array(content, order, allowance, depth + 1)
        elif n_arrays:
            raise ValueError("the parts of an array are out of order")
        else:
            parts.append((kind, content))
    if not data:
        return
    flags = _integers(parts[0], order)[0]
    category, n_values = flags & 0xFF, 1 + bool(flags & _IS_COMPLEX)
    shape = (1, 1) if category == _OPAQUE else _integers(parts[1], order)
    size = math.prod(shape)
    if category in (_STRUCT, _OBJECT):
        n_fields = len(parts[-1][1]) // _integers(parts[-2], order)[0]
        expected = 5 + (category == _OBJECT), size * n_fields
    else:
        expected = {
            _CELL: (3, size),
            _CHAR: (4, 0),
            _SPARSE: (5 + n_values, 0),
            _HANDLE: (3, 1),
            _OPAQUE: (4, 1),
        }.get(category, (3 + n_values, 0))
    if (len(parts), n_arrays) != expected or len(parts[0][1]) != 8 or len(shape) < 2:
        raise ValueError("an array does not hold what its shape calls for")
    if category in (_STRUCT, _OBJECT, _CHAR):  # These take room even with no content.
        allowance.spend(size * (4 if category == _CHAR else ITEM_BYTES), "an array")
