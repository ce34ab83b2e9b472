"""The numbers, text, cells and structs in a MATLAB file of format 5 (``save -v6`` or ``-v7``).

``scipy.io.loadmat`` does this job for trusted files, but one wrong byte can crash the interpreter
in it, and it unpacks compressed data without limit.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.io.reading import read_bytes

_MAX_UNPACKED = 16 * limits.MAX_PROBLEM_BYTES
_MAX_ARRAYS = 300_000
_HEADER = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_AS |= {12: "i8", 13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE, _COMPLEX = 1, 2, 4, 5, range(6, 16), 17, 0x800

_Elements = Iterator[tuple[int, memoryview]]


class _Reader:
    def __init__(self, byte_order: str) -> None:
        self.byte_order = byte_order
        self.unpacked = 0
        self.arrays = 0

    def elements(self, data: memoryview) -> _Elements:
        """Each tagged element's type and content."""
        while len(data):
            kind, size = struct.unpack_from(self.byte_order + "II", data)
            if kind >> 16:  # a short element, which shares eight bytes with its tag
                kind, content, end = kind & 0xFFFF, data[4:8][: kind >> 16], 8
            else:
                content, end = data[8 : 8 + size], 8 + size + (kind != _COMPRESSED) * (-size % 8)
                if len(content) < size:
                    raise ValueError
            yield kind, content
            data = data[end:]

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self.elements(data):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(content, _MAX_UNPACKED + 1)
                self._spend(len(unpacked))
                if not stream.eof:
                    raise ValueError
                kind, content = next(self.elements(memoryview(unpacked)))
            yield self._array(kind, content, 1)

    def _spend(self, size: int) -> None:
        self.unpacked += size
        limits.require_at_most(self.unpacked, _MAX_UNPACKED, "unpacked bytes")

    def _numbers(self, parts: _Elements) -> np.ndarray:
        kind, content = next(parts)
        return np.frombuffer(content, self.byte_order + _STORED_AS[kind])

    def _array(self, kind: int, content: memoryview, depth: int) -> tuple[str, Any]:
        """An array's name and value. The value is None for an object or a function."""
        self.arrays += 1
        limits.require_at_most(self.arrays, _MAX_ARRAYS, "arrays")
        limits.require_at_most(depth, limits.MAX_NESTING, "levels of nesting")
        if kind != _MATRIX:
            raise ValueError
        if not len(content):
            return "", np.zeros((0, 0))
        parts = self.elements(content)
        flags = int(self._numbers(parts)[0])
        shape = [] if flags & 0xFF == _OPAQUE else [int(side) for side in self._numbers(parts)[:32]]
        name = bytes(next(parts)[1]).decode("latin-1")
        if flags & 0xFF in (_CELL, _STRUCT):
            return name, self._container(parts, shape, flags & 0xFF == _STRUCT, depth)
        return name, self._plain(parts, shape, flags)

    def _container(self, parts: _Elements, shape: list[int], has_fields: bool, depth: int) -> Any:
        """An array of objects: the cells, or one dictionary for each struct."""
        fields = []
        if has_fields:
            width, names = int(self._numbers(parts)[0]), bytes(next(parts)[1])
            fields = [
                names[i : i + width].split(b"\0")[0] for i in range(0, len(names), width or 1)
            ]
        values = [self._array(*part, depth + 1)[1] for part in parts]
        if has_fields and not fields:
            return None
        if fields:
            keys = [field.decode("latin-1") for field in fields]
            rows = (values[i : i + len(keys)] for i in range(0, len(values), len(keys)))
            values = [dict(zip(keys, row, strict=True)) for row in rows]
        return np.fromiter(values, object, len(values)).reshape(shape, order="F")

    def _plain(self, parts: _Elements, shape: list[int], flags: int) -> Any:
        if flags & 0xFF == _CHAR:
            return "".join(map(chr, self._numbers(parts)[:1000].tolist()))
        if flags & 0xFF in _NUMERIC:
            values = self._numbers(parts).astype(float).reshape(shape, order="F")
            return values.astype(complex) if flags & _COMPLEX else values
        if flags & 0xFF != _SPARSE or flags & _COMPLEX or math.prod(shape) > _MAX_ARRAYS:
            return None
        self._spend(8 * abs(math.prod(shape)))
        rows, starts, entries = (self._numbers(parts) for _ in range(3))
        dense, places = np.zeros(shape), np.arange(len(rows[: starts[-1]]))
        dense[rows[places], np.searchsorted(starts, places, "right") - 1] = entries[places]
        return dense


def read_variables(path: PathLike) -> dict[str, Any]:
    """The file's variables. Numbers are doubles, however they were stored."""
    data = read_bytes(path, 4 * limits.MAX_PROBLEM_BYTES)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("is in a format that pwactl does not read: save it with the option -v7")
    byte_order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if byte_order is None:
        raise InputError("is not a MATLAB file of format 5, as `save -v7` writes")
    try:
        with np.errstate(all="ignore"):
            return dict(_Reader(byte_order).variables(memoryview(data)[_HEADER:]))
    except InputError:
        raise
    except (
        ArithmeticError,
        LookupError,
        RuntimeError,
        StopIteration,
        TypeError,
        ValueError,
        struct.error,
        zlib.error,
    ):
        raise InputError("is damaged or cut short") from None
