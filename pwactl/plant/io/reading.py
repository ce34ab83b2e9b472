"""JSON and YAML files as plain data."""

import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pwactl import limits
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.values import naming, quoted

MAT_HEADER = 128
_NOT_UTF_8 = "is not text in UTF-8"
_RESAVE = "Save it again with UTF-8 as its encoding"
_STRING = r'"(?:[^"\\]++|\\.)*+"?'


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """A file or a pipe to read. A failure of the system becomes an ``InputError``."""
    if "\0" in str(path):
        raise InputError("cannot be read: its name holds a null character")
    try:
        with Path(path).open("rb") as file:
            yield file
    except (OSError, UnicodeEncodeError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None


def mat_byte_order(content: bytes) -> str | None:
    """``<`` or ``>`` if ``content`` begins with the header of a MAT file, or else None.

    The header is free text, and then a version and the byte order's mark in two bytes each.
    """
    version, mark = content[MAT_HEADER - 4 : MAT_HEADER - 2], content[MAT_HEADER - 2 : MAT_HEADER]
    return {b"IM": "<", b"MI": ">"}.get(mark) if b"\0" in version else None


def _read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The content of a file or a pipe, of which no more than ``max_bytes`` is ever held."""
    with opened(path) as file:
        content = file.read(MAT_HEADER)
        if mat_byte_order(content):
            raise InputError("is a MATLAB file: turn it into a problem file with `pwactl convert`")
        too_large = Path(path).stat().st_size > max_bytes
        content += b"" if too_large else file.read(max_bytes + 1)
    if too_large or len(content) > max_bytes:
        raise InputError(f"is larger than pwactl's limit of {max_bytes:,} bytes")
    return content


def _decode(content: bytes) -> str:
    """UTF-8, without any byte-order mark, and with ``\\n`` for each kind of line end."""
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig").read()
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        byte = error.object[error.start]
        raise InputError(f"{_NOT_UTF_8}: line {line} has the byte {byte:#04x}. {_RESAVE}") from None
    if "\0" in text:
        raise InputError(f"{_NOT_UTF_8}: it has null bytes, as UTF-16 does. {_RESAVE}")
    return text


def _require_shallow(text: str) -> None:
    """Count JSON's brackets before the parser recurses into them."""
    plain = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(plain.translate(None, bytes(set(range(256)) - set(b'[]{}"'))), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    depth = int(steps.cumsum(dtype=np.int32).max(initial=0))
    limits.require_at_most(depth, limits.MAX_NESTING, "levels of nesting")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """``pairs`` as a dictionary, unless a key is repeated."""
    data = dict(pairs)
    if len(data) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        owner = f" in {quoted(data['name'])}" if "name" in data else ""
        raise InputError(f"the key {quoted(key)} is repeated{owner}")
    return data


def _parse_json(text: str) -> Any:
    _require_shallow(text)
    try:
        return json.loads(text, object_pairs_hook=_unique_keys, strict=False)
    except (InputError, json.JSONDecodeError):
        raise
    except ValueError:
        raise InputError("holds a number with too many digits") from None


def _without_slips(text: str) -> str:
    """JSON with spaces for its comments, last commas and no-break spaces."""

    def blank(match: re.Match[str]) -> str:
        return match[1] or re.sub(r"[^\n]", " ", match[0])

    text = re.sub(rf"({_STRING})|(?://|#)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|\xa0", blank, text)
    return re.sub(rf"({_STRING}|[\[{{]\s*+,)|,(?=\s*+[\]}}])", blank, text)


def _parse(text: str, suffix: str) -> Any:
    if not text.strip():
        raise InputError("is empty")
    if re.match(r"\s*([\[{]|/[/*])", text):
        with suppress(json.JSONDecodeError):
            return _parse_json(text)
        try:
            return _parse_json(_without_slips(text))
        except json.JSONDecodeError as error:
            if suffix not in (".yaml", ".yml"):
                place = f"line {error.lineno}, column {error.colno}"
                raise InputError(f"is not valid JSON: {error.msg} ({place})") from None
    from pwactl.plant.io.yaml_text import parse_yaml

    return parse_yaml(text)


def read_document(path: PathLike, max_bytes: int) -> Any:
    """The JSON or YAML file at ``path``, as dictionaries, lists, text and numbers.

    Refuses a repeated key, deep nesting and more than ``max_bytes``. Messages name the file.
    """
    with naming(str(path)):
        return _parse(_decode(_read_bytes(path, max_bytes)), Path(path).suffix.lower())
