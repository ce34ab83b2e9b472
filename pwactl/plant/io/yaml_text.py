"""YAML as plain data, without the traps of version 1.1 and without running anything.

The data is built from the parser's events. So ``1e-3`` and ``010`` are decimal numbers, ``no``,
``1:30`` and ``2024-01-01`` are text, a tag constructs nothing, and an alias counts in full.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.values import DECIMAL_COMMA, quoted

_MAX_CHARACTERS = 16 * 2**20
_MAX_REPEATED = 1_000_000
_WORDS: dict[str, Any] = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {".nan": float("nan")} | {f"{s}.inf": float(f"{s}inf") for s in ("", "+", "-")}
_PROSE = ("name", "description", "source")  # where 1.10 or true is text
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_REAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SHARED_BOUNDS = re.compile(r"[^<>≤≥]+[<>≤≥]=? *[^\W\d]\w*,[^\W\d]\w* *[<>≤≥][^<>≤≥]+")
_STANDARD = "tag:yaml.org,2002:"
_TAGS = {None, "!"} | {
    _STANDARD + kind for kind in ("str", "int", "float", "null", "seq", "map", "python/tuple")
}


class _Node(NamedTuple):
    value: Any
    size: int = 1
    height: int = 0
    text: str | None = None


def _scalar(event: yaml.ScalarEvent) -> Any:
    text = event.value
    if event.tag == _STANDARD + "str" or (event.style and event.tag is None):
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else _WORDS.get(text.lower(), text)


def _is_cut(first: Any, second: Any, nodes: list[_Node]) -> bool:
    """Whether the comma between a list's last two events may belong to a number or an inequality.

    So it may in ``[0,05]``, ``[max(x1 - 0,5, 0)]``, ``[0 <= x1 + 0,5*x2 <= 1]`` and
    ``[0 <= x1, x2 <= 1]``. Such text is joined again, and its reader judges it.
    """
    is_plain = all(isinstance(one, yaml.ScalarEvent) and not one.style for one in (first, second))
    if is_plain and _SHARED_BOUNDS.fullmatch(f"{first.value},{second.value}"):
        return True
    if not is_plain or second.start_mark.index != first.end_mark.index + 1:
        return False
    before, after = str(nodes[-2].text), second.value
    if not (before[-1:].isdigit() and after[:1].isdigit()):
        return False
    is_within = before.count("(") > before.count(")") or re.search("[<>≤≥]", before)
    return bool(is_within or DECIMAL_COMMA.search(f"{first.value},{after}"))


def _mapping(nodes: list[_Node]) -> dict[Any, Any]:
    data: dict[Any, Any] = {}
    for (key, *_), (value, *_, text) in zip(nodes[::2], nodes[1::2], strict=True):
        if isinstance(key, list | dict):
            raise InputError(f"a key must be a word, got {quoted(key)}")
        if key in data:
            raise InputError(f"the key {quoted(key)} is repeated")
        is_prose = isinstance(value, int | float) and str(key).lower() in _PROSE
        data[key] = text if is_prose else value
    merged = data.pop("<<", [])
    for defaults in merged if isinstance(merged, list) else [merged]:
        if not isinstance(defaults, dict):
            raise InputError(f"'<<' merges objects, got {quoted(defaults)}")
        data = defaults | data
    return data


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, _Node] = {}
        self.repeated = 0
        self.line = 1

    def node(self, event: Any, depth: int = 1) -> _Node:
        self.line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), depth)
        if event.tag not in _TAGS:
            raise InputError(
                f"the tag {quoted(event.tag)} is not read: save plain lists and numbers"
            )
        if isinstance(event, yaml.ScalarEvent):
            node = _Node(_scalar(event), 1 + len(event.value) // 32, 0, event.value)
        else:
            node = self._collection(event, depth)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def _alias(self, anchor: str, depth: int) -> _Node:
        if anchor not in self.anchors:
            raise InputError(f"the alias {quoted(anchor)} has no complete anchor before it")
        node = self.anchors[anchor]
        self.repeated += node.size
        limits.require_at_most(self.repeated, _MAX_REPEATED, "values repeated by aliases")
        limits.require_at_most(depth - 1 + node.height, limits.MAX_NESTING, "levels of nesting")
        return node

    def _collection(self, start: Any, depth: int) -> _Node:
        limits.require_at_most(depth, limits.MAX_NESTING, "levels of nesting")
        nodes, last = list[_Node](), None
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            nodes.append(self.node(event, depth + 1))
            if isinstance(start, yaml.SequenceStartEvent) and _is_cut(last, event, nodes):
                text = f"{nodes[-2].text},{nodes[-1].text}"
                nodes[-2:] = [_Node(text, nodes[-2].size + nodes[-1].size, 0, text)]
            last = event
        items, self.line = [node.value for node in nodes], start.start_mark.line + 1
        return _Node(
            _mapping(nodes) if isinstance(start, yaml.MappingStartEvent) else items,
            1 + sum(node.size for node in nodes),
            1 + max((node.height for node in nodes), default=0),
        )


def parse_yaml(text: str) -> Any:
    """The one document in ``text``."""
    limits.require_at_most(len(text), _MAX_CHARACTERS, "characters of YAML")
    text = re.sub(
        r"(?m)(?:^[ -]*|(?<=[:,]))\xa0[\xa0 ]*", lambda gap: gap[0].replace("\xa0", " "), text
    )
    builder = _Builder(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    try:
        found = [builder.node(e).value for e in builder.events if isinstance(e, yaml.NodeEvent)]
    except InputError as error:
        raise InputError(f"{error} (from line {builder.line})") from None
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" (line {mark.line + 1}, column {mark.column + 1})" if mark else ""
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if mark and re.match(rf"(?:.*\n){{{mark.line}}} *\t", text):
            cause = f"{cause}; the line is indented with a tab, and YAML needs spaces"
        if re.search(r"(?m)^ *```", text):
            cause = f"{cause}; remove the lines of the code fence, which begin with ```"
        raise InputError(f"is not valid YAML: {cause}{place}") from None
    documents = [document for document in found if document is not None]
    if len(documents) != 1:
        raise InputError(
            f"holds {len(documents)} documents, expected one" if documents else "is empty"
        )
    return documents[0]
