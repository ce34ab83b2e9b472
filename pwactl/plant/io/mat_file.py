"""Chosen variables of a MATLAB file of format 5 (``save -v6`` or ``-v7``).

The file is a header of 128 bytes and then *elements*, each a tag (type, size) and its content. An
array is an element made of further ones: flags, shape, name, and then numbers or more arrays.

Only the arrays that the caller wants are decoded. The rest are passed over, whatever their kind or
size. An array that cannot be decoded becomes an ``Unread``, and matters only if it is then used.

``scipy.io.loadmat`` does this job for trusted files, but one wrong byte can crash the interpreter
in it, and it unpacks compressed data without limit.
"""

import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.io.byte_stream import CHUNK, ByteStream, inflated
from pwactl.plant.io.reading import MAT_HEADER, mat_byte_order, opened
from pwactl.plant.values import quoted

UNNAMED = "(a part of the file)"
"""The key of a variable so malformed that its name is not known."""

_MAX_ENTRIES = limits.MAX_HALF_SPACES * limits.MAX_INPUTS  # no matrix of a plant is larger
_MAX_CELLS = 2 * limits.MAX_MODES  # a differential inclusion has two for each region
_MAX_ELEMENT = 2**20  # bytes: room for the names of 16,000 fields
_MAX_DECODED = 16 * limits.MAX_PROBLEM_BYTES
_ARRAY_OVERHEAD = 256  # about the bytes that Python needs for an empty array
_MAX_FOLLOWED = 100_000  # arrays within skipped ones: about a second's work

# The types of elements, and the classes of arrays.
_ARRAY, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _DOUBLE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 6, 16, 17
_LOGICAL, _COMPLEX = 0x200, 0x800

_BAD_LAYOUT = (ArithmeticError, LookupError, TypeError, ValueError, struct.error)
_BAD_STREAM = (EOFError, zlib.error)


@dataclass(frozen=True)
class Unread:
    """An array that was not decoded. ``cause`` completes a sentence about it."""

    cause: str


MALFORMED = Unread("does not follow the MAT format, and may be damaged or cut short")


@dataclass(frozen=True)
class _Head:
    """What precedes an array's content. ``end`` is where its tag says that it ends."""

    end: int
    flags: int = _DOUBLE
    shape: tuple[int, ...] = (0, 0)
    name: str = ""
    class_name: str = ""
    fields: tuple[str, ...] = ()

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def unread(self) -> Unread:
        if self.class_name:
            return Unread(f"is an object of class {quoted(self.class_name)}")
        kinds = {_CELL: "cell array", _STRUCT: "struct", _CHAR: "text", _FUNCTION: "function"}
        shape = "-by-".join(map(str, self.shape))
        return Unread(f"is a {shape} {kinds.get(self.kind, 'matrix')}")


class _Reader:
    def __init__(self, file: ByteStream, byte_order: str, wanted: Callable[[str], bool]) -> None:
        self.file = self.stream = file  # the stream is the file, or one variable unpacked
        self.byte_order, self.wanted = byte_order, wanted
        self.decoded = self.followed = 0

    def variables(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        try:
            while self.file.peek(1):
                name, value = self._variable()
                if name:  # MATLAB keeps the content of objects in a last variable with no name
                    found[name] = value
        except _BAD_LAYOUT + _BAD_STREAM:
            found[UNNAMED] = MALFORMED
        return found

    def _variable(self) -> tuple[str, Any]:
        self.stream = self.file
        kind, size = self._next_tag()
        end, name = self.file.position + 8 + size, UNNAMED
        if kind == _COMPRESSED:
            self.file.read(8)
            self.stream = ByteStream(inflated(self.file.until(end)))
        elif kind != _ARRAY:
            raise ValueError
        try:
            head = self._head(self._array_end(math.inf))
            name = head.name
            value = self._content(head)
            if kind == _ARRAY:
                return name, value
            if not isinstance(value, Unread):
                self.stream.skip_all()
        except _BAD_LAYOUT + _BAD_STREAM:
            value = MALFORMED
        self.file.skip_to(end)
        return name, value

    def _content(self, head: _Head) -> Any:
        """A variable's value. A struct with a wanted field is a dictionary, as is one within it."""
        if self._is_wanted_struct(head):
            return self._fields(head, self._field)
        if self.wanted(head.name):
            return self._decode(head)
        return self._skip(head) if self.stream is self.file else head.unread()

    def _is_wanted_struct(self, head: _Head) -> bool:
        return head.kind == _STRUCT and head.size == 1 and any(map(self.wanted, head.fields))

    def _fields(self, head: _Head, take: Callable[[_Head], Any]) -> dict[str, Any]:
        return {
            field: self._member(head, take if self.wanted(field) else self._skip)
            for field in head.fields
        }

    def _field(self, head: _Head) -> Any:
        is_struct = self._is_wanted_struct(head)
        return self._fields(head, self._decode) if is_struct else self._decode(head)

    def _next_tag(self) -> tuple[int, int]:
        return struct.unpack(self.byte_order + "II", self.stream.peek(8))

    def _array_end(self, bound: float) -> int:
        """Read an array's tag, and say where the array ends."""
        kind, size = self._next_tag()
        self.stream.read(8)
        if kind != _ARRAY or self.stream.position + size > bound:
            raise ValueError
        return self.stream.position + size

    def _element_tag(self, bound: int) -> tuple[int, int, int]:
        """Read a plain element's tag: its type, its size, and where its padding ends."""
        kind, size = self._next_tag()
        if is_short := kind >> 16:  # four bytes at most, which share eight with their tag
            kind, size = kind & 0xFFFF, min(kind >> 16, 4)
        self.stream.read(4 if is_short else 8)
        if kind not in _NUMBERS or self.stream.position + size > bound:
            raise ValueError
        return kind, size, min(self.stream.position + (4 if is_short else size + -size % 8), bound)

    def _numbers(self, bound: int) -> np.ndarray:
        kind, size, end = self._element_tag(bound)
        if size > _MAX_ELEMENT:
            raise ValueError
        content = self.stream.read(size)
        self.stream.skip_to(end)
        return np.frombuffer(content, self.byte_order + _NUMBERS[kind])

    def _word(self, bound: int) -> str:
        return self._numbers(bound).tobytes().decode("latin-1")

    def _head(self, end: int) -> _Head:
        if self.stream.position == end:
            return _Head(end)
        flags = int(self._numbers(end)[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:
            name, _, class_name = (self._word(end) for _ in range(3))
            return _Head(end, flags, (1, 1), name, class_name)
        shape, name = tuple(map(int, self._numbers(end)[:32])), self._word(end)
        if min(shape) < 0:
            raise ValueError
        class_name = self._word(end) if kind == _OBJECT else ""
        fields: tuple[str, ...] = ()
        if kind in (_STRUCT, _OBJECT):
            width, names = int(self._numbers(end)[0]) or 1, self._word(end)
            fields = tuple(names[i : i + width].split("\0")[0] for i in range(0, len(names), width))
        return _Head(end, flags, shape, name, class_name, fields)

    def _member(self, parent: _Head, take: Callable[[_Head], Any]) -> Any:
        """The next cell or field of ``parent``, by ``take``. A fault in it spoils no other."""
        end = self._array_end(parent.end)
        try:
            return take(self._head(end))
        except _BAD_LAYOUT:
            self.stream.skip_to(end)
            return MALFORMED

    def _skip(self, head: _Head, depth: int = 1) -> Unread:
        """Move past the rest of an array.

        Octave declares a few bytes more than it writes for some objects and text, and so for all
        that holds them. The true end is found by following the parts. Where that would take too
        long, the declared end is trusted.
        """
        members = head.size * (1 if head.kind == _CELL else len(head.fields))
        too_long = self.followed + members > _MAX_FOLLOWED or depth > limits.MAX_NESTING
        if head.kind >= _FUNCTION or (members and too_long):
            self.stream.skip_to(head.end)
            return head.unread()
        self.followed += members
        for _ in range(members):
            self._member(head, partial(self._skip, depth=depth + 1))
        if head.kind >= _CHAR:
            for _ in range(4):  # a complex sparse matrix has the most parts
                if self.stream.position + 8 <= head.end:
                    self.stream.skip_to(self._element_tag(head.end)[2])
        return head.unread()

    def _decode(self, head: _Head, in_cell: bool = False) -> Any:
        """A matrix of doubles, a text, or a cell array of those. Whatever is empty is 0-by-0."""
        if (unread := self._obstacle(head, in_cell)) or not head.size:
            self._skip(head)
            self.decoded += _ARRAY_OVERHEAD
            return unread if head.size else np.zeros((0, 0))
        self.decoded += _ARRAY_OVERHEAD + 8 * head.size
        if head.kind == _CELL:
            take = partial(self._decode, in_cell=True)
            cells = (self._member(head, take) for _ in range(head.size))
            return np.fromiter(cells, object, head.size).reshape(head.shape, order="F")
        if head.kind == _SPARSE:
            return self._sparse(head)
        values = self._numbers(head.end)
        if head.kind != _CHAR:
            return values.astype(float).reshape(head.shape, order="F")
        if values.itemsize == 1:
            return values[: 4 * head.size].tobytes().decode(errors="replace")  # as UTF-8
        return "".join(map(chr, values[: head.size].tolist()))

    def _obstacle(self, head: _Head, in_cell: bool) -> Unread | None:
        """Why a wanted array is not decoded, or None if it is."""
        is_cell = head.kind == _CELL and not in_cell
        if not (is_cell or _CHAR <= head.kind < _FUNCTION):
            return head.unread()
        if head.flags & _COMPLEX:
            return Unread("holds complex numbers")
        if head.size > (_MAX_CELLS if is_cell else _MAX_ENTRIES):
            return Unread(f"{head.unread().cause}, too large for a plant within pwactl's limits")
        if self.decoded > _MAX_DECODED:
            return Unread(f"comes after {_MAX_DECODED:,} bytes of models, which is pwactl's limit")
        return None

    def _sparse(self, head: _Head) -> np.ndarray:
        """Column j has its entries, and their rows, from ``starts[j]`` to ``starts[j + 1]``."""
        rows, starts = self._numbers(head.end), self._numbers(head.end)
        places = np.arange(len(rows[: starts[-1]]))
        if head.flags & _LOGICAL:  # MATLAB stores these as bytes, and tags them as doubles
            entries = np.ones(len(places))
            self._skip(head)
        else:
            entries = self._numbers(head.end)
        dense = np.zeros(head.shape)
        dense[rows[places], np.searchsorted(starts, places, "right") - 1] = entries[places]
        return dense


def read_variables(path: PathLike, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The file's variables by name, and a struct's fields as a dictionary.

    A variable or field whose name is ``wanted`` is a matrix of doubles, a text, or an array of
    objects for a cell array. Any other is an ``Unread``.
    """
    with opened(path) as file, np.errstate(all="ignore"):
        stream = ByteStream(iter(partial(file.read, CHUNK), b""))
        header = stream.peek(MAT_HEADER)
        byte_order = mat_byte_order(header)
        version = byte_order and struct.unpack_from(byte_order + "H", header, 124)[0]
        if version == 0x0200 or header.startswith(b"\x89HDF"):
            raise InputError("is in HDF5, as -v7.3 writes: save it with the option -v7")
        if not byte_order:
            raise InputError("is not a MATLAB file of format 5: save it with the option -v7")
        stream.skip_to(MAT_HEADER)
        return _Reader(stream, byte_order, wanted).variables()
