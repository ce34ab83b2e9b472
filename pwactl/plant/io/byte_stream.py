"""Bytes that are read once, in order, so that what is passed over is never held in memory."""

import zlib
from collections.abc import Iterator

CHUNK = 2**18
"""Bytes fetched at a time: enough that Python's overhead on each chunk does not count."""


class ByteStream:
    """The bytes of ``chunks``. Reading or skipping past their end raises ``EOFError``."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.position = 0
        self._chunks = chunks
        self._held = memoryview(b"")

    def peek(self, size: int) -> bytes:
        """The next ``size`` bytes, or as many as are left, without moving on."""
        while len(self._held) < size and (chunk := next(self._chunks, None)) is not None:
            self._held = memoryview(bytes(self._held) + chunk)
        return bytes(self._held[:size])

    def read(self, size: int) -> bytes:
        """The next ``size`` bytes."""
        return b"".join(self.until(self.position + size))

    def skip_to(self, end: int) -> None:
        """Move on to the position ``end``."""
        for _ in self.until(end):
            pass

    def skip_all(self) -> None:
        """Move on to the end, where compressed data has its checksum tested."""
        while self.peek(1):
            self.skip_to(self.position + len(self._held))

    def until(self, end: int) -> Iterator[memoryview]:
        """The bytes before the position ``end``, a chunk at a time."""
        while (size := end - self.position) > 0:
            if not self.peek(1):
                raise EOFError
            chunk, self._held = self._held[:size], self._held[size:]
            self.position += len(chunk)
            yield chunk


def inflated(chunks: Iterator[memoryview]) -> Iterator[bytes]:
    """The content of zlib data, unpacked only as far as it is read."""
    unpacker = zlib.decompressobj()
    size = 64  # small at first, as the reader often wants no more than a name
    while not unpacker.eof:
        packed = unpacker.unconsumed_tail or next(chunks, b"")
        unpacked = unpacker.decompress(packed, size)
        if not (packed or unpacked or unpacker.eof):
            raise EOFError
        yield unpacked
        size = min(2 * size, CHUNK)
