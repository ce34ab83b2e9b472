"""The notation of expressions and inequalities, and the texts in it that have two readings.

Python's parser gives ``1 +- 0.5`` a meaning, and it is not the writer's. A proof for the wrong
reading would be a false claim, so such text is refused. A certificate of format 1 or 2 may hold
it, and is true of Python's reading: ``respelled`` writes that reading so that it has no other.
"""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from pwactl.errors import InputError
from pwactl.plant.values import COMMA_ADVICE, DASHES, TOLERANCE_ADVICE, quoted

SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
SYNONYMS |= {"sgn": "sign", "clip": "sat"}
_SIGNS = DASHES | str.maketrans({"^": "**", "π": "pi", "≤": "<=", "≥": ">="})
_COMPARISONS = {ast.Lt: "<=", ast.LtE: "<=", ast.Gt: ">=", ast.GtE: ">="}
_MINUS = "[-\N{MINUS SIGN}\N{EN DASH}]"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FRESH = r"(?<![\w.])"  # not within a name or a number
_NOT_READ = {  # What has no reading, and what to write in its place.
    r"[±∓]|\+\s*[/\\]\s*-|-\s*/\s*\+": TOLERANCE_ADVICE,
    "#": "give comments outside the text",
    "[²³¹\u2070-\u207f]": "write a power as in x1^2",
    "[¼-¾\u2150-\u215f]": "write a fraction as in 1/2",
    r"%(?!\s*\w)": "write a percentage as a fraction, such as 0.1",
    "°": "angles are in radians, so write 30 degrees as 30*pi/180",
    r"\|[^|<>]+\|": "write a magnitude as abs(x1), and a length as norm(u1, u2)",
}


class Words(NamedTuple):
    """The names that a text may use, as ``as_parsed`` gives them. Some may be angles in degrees."""

    variables: Collection[str] = ()
    parameters: Collection[str] = ()
    in_degrees: Collection[str] = ()


class Doubt(NamedTuple):
    """A place with two readings: what to tell the user, and the text with Python's alone."""

    cause: str
    plain: str


def as_parsed(text: str) -> str:
    """``text`` with its names as Python's parser will give them. ``lambda`` is a fine name."""
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return re.sub(r"\w+", lambda word: word[0] + "_" * keyword.iskeyword(word[0]), text)


def is_degree(unit: str) -> bool:
    """Whether a unit's label says that an angle is in degrees."""
    return unit.lower() in ("deg", "degree", "degrees", "°")


def tree_of(text: str, words: Words, example: str) -> ast.expr:
    """The one reading of ``text``. Nothing of it is ever run. ``example`` is for messages."""
    for pattern, advice in _NOT_READ.items():
        if found := re.search(pattern, text):
            raise InputError(f"holds {quoted(found[0])}: {advice}")
    require_one_reading(text, words)
    if (tree := _Source(text).tree) is not None:
        return tree
    if pair := re.search(rf"{_FRESH}(?>{_NUMBER})\s*[^\W\d]\w*", text):
        raise InputError(
            f"cannot be read at {quoted(pair[0])}: write a product with '*', and a number without "
            f"a unit or a prefix, as in {example!r}"
        )
    raise InputError(f"cannot be read; write it like {example!r}")


def require_one_reading(text: str, words: Words) -> None:
    """Refuse ``text`` if it has two readings."""
    for doubt in _doubts(text, words):
        raise InputError(doubt.cause)


def respelled(text: str, words: Words) -> str:
    """``text`` with only the reading that Python's parser gives it."""
    while doubt := next(_doubts(text, words), None):
        text = doubt.plain
    return text


def _doubts(text: str, words: Words) -> Iterator[Doubt]:
    yield from _doubtful_signs(text := unicodedata.normalize("NFKC", text))
    yield from _doubtful_numbers(text, words)
    source = _Source(text)
    for node in ast.walk(source.tree) if source.tree else ():
        match node:
            case ast.BinOp() if "^" in text:
                yield from _doubtful_power(source, node)
            case ast.Call(func=ast.Name(id=name)):
                yield from _doubtful_call(source, SYNONYMS.get(name, name), node, words)
            case ast.Compare():
                yield from _doubtful_chain(source, node, words)
            case ast.Tuple(elts=parts):
                pairs = (one for one in pairwise(parts) if not _are_bounds(*one, words))
                yield from _decimal_commas(source, pairs)
                for first, second in pairwise(parts) if "," in text else ():
                    yield from _doubtful_bounds(source, first, second, words)
            case ast.List(elts=entries):
                yield from _doubtful_entries(source, entries)


def _put(found: re.Match[str], plain: str) -> str:
    return found.string[: found.start()] + plain + found.string[found.end() :]


def _doubtful_signs(text: str) -> Iterator[Doubt]:
    """``a + -b``, which programs print, has one reading: its second sign clings to b alone."""
    for found in re.finditer(rf"\+(?:{_MINUS}|\s+{_MINUS}(?=\s))|{_MINUS}(?:\+|\s+\+(?=\s))", text):
        yield Doubt(
            f"{quoted(found[0])} may be a tolerance: {TOLERANCE_ADVICE}. For a subtraction, write "
            "'-' alone",
            _put(found, "-"),
        )
    upper = rf"{_FRESH}{_NUMBER}\s*\+{_NUMBER}|\+\s*{_NUMBER}(?=\s*/)"
    unequal = rf"({upper})(\s*/\s*|\s+){_MINUS}({_NUMBER})(?=\s*(\)|$))"  # as in 1 +0.5/-0.2
    for found in re.finditer(unequal, text):
        lower = f"/(-{found[3]})" if "/" in found[2] else f" - {found[3]}"
        yield Doubt(
            f"{quoted(found[0])} may be a tolerance: {TOLERANCE_ADVICE}. For arithmetic, write "
            f"{quoted(found[1] + lower)}",
            _put(found, found[1] + lower),
        )
    for found in re.finditer(rf"{_FRESH}({_NUMBER})\N{{EN DASH}}(?=\.?\d)", text):
        yield Doubt(
            f"the dash after {found[1]} may be a range: {TOLERANCE_ADVICE}. For a subtraction, "
            "put spaces round it",
            _put(found, f"{found[1]} - "),
        )


def _doubtful_numbers(text: str, words: Words) -> Iterator[Doubt]:
    """Numbers that look like a product without its ``*``, as 0x1 does, or 2e1 beside a name e1."""
    for found in re.finditer(rf"{_FRESH}0(x[0-9a-f]+|b[01]+|o[0-7]+)\b", text, re.I):
        value = int(found[0], 0)
        yield Doubt(
            f"{quoted(found[0])} is not decimal: write {quoted(value)}, or a product with '*'",
            _put(found, quoted(value) if value < 2**128 else "1e999"),
        )
    for found in re.finditer(rf"{_FRESH}(\d+\.?\d*|\.\d+)([eE]\d+)\b", text):
        if found[2] in (*words.variables, *words.parameters):
            number = f"{found[1]}e+{found[2][1:]}"
            yield Doubt(
                f"{quoted(found[0])} may be a product, as {found[2]} is a name: write "
                f"{found[1]}*{found[2]}, or {number} for the number",
                _put(found, number),
            )


class _Source:
    """A text as Python's parser takes it, and its ``tree``, which is None if it has none."""

    def __init__(self, text: str) -> None:
        joined = re.sub(r"&&?|(?<=[\s)\d])and(?=[\s(-])", ", ", text)
        self._bytes = re.sub(r"[^\S\n]", " ", as_parsed(joined)).strip().encode(errors="replace")
        self.tree: ast.expr | None = None
        unreadable = SyntaxError, ValueError, MemoryError, RecursionError
        with suppress(*unreadable), warnings.catch_warnings(action="ignore"):
            self.tree = ast.parse(self.part().replace("\n", " "), mode="eval").body

    def part(self, start: int | None = None, end: int | None = None) -> str:
        """The text between two of the tree's offsets."""
        return self._bytes[start:end].decode()

    def of(self, node: ast.expr) -> str:
        return self.part(node.col_offset, node.end_col_offset)

    def is_bracketed(self, node: ast.expr) -> bool:
        before, after = self.part(end=node.col_offset), self.part(node.end_col_offset)
        return before.rstrip().endswith("(") and after.lstrip().startswith(")")

    def replacing(self, node: ast.expr, text: str) -> str:
        """The whole text, with ``text`` in place of ``node``."""
        return self.part(end=node.col_offset) + text + self.part(node.end_col_offset)

    def bracketing(self, node: ast.expr) -> str:
        return self.replacing(node, f"({self.of(node)})")


def _names_in(node: ast.expr, names: Collection[str]) -> bool:
    kinds = ast.Name | ast.Attribute | ast.Subscript
    return any(isinstance(one, kinds) and ast.unparse(one) in names for one in ast.walk(node))


def _doubtful_power(source: _Source, node: ast.BinOp) -> Iterator[Doubt]:
    match node:
        case ast.BinOp(op=ast.Pow(), right=top) if not source.is_bracketed(top):
            inner = top.operand if isinstance(top, ast.UnaryOp) else top
            is_power = isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Pow)
            if is_power and not source.is_bracketed(inner):
                yield Doubt(
                    "a^b^c is (a^b)^c in MATLAB and a^(b^c) elsewhere: write the brackets",
                    source.bracketing(top),
                )
        case ast.BinOp(op=ast.Div(), left=ast.BinOp() as left) if not source.is_bracketed(left):
            if source.of(left).replace(" ", "").endswith(("**1", "**-1")):
                yield Doubt(
                    "a^1/2 may be a root: write a^(1/2), or else a/2", source.bracketing(left)
                )


def _doubtful_call(source: _Source, name: str, call: ast.Call, words: Words) -> Iterator[Doubt]:
    if name in ("min", "max") and len(call.args) > 2:
        yield from _decimal_commas(source, pairwise(call.args))
    varies = [_names_in(argument, words.variables) for argument in call.args]
    if name == "sat" and varies == [False, False, True]:
        yield Doubt(
            "sat takes the quantity first and then its two ends, as in sat(x1, -1, 1)",
            source.replacing(call, "min(max({}, {}), {})".format(*map(source.of, call.args))),
        )
    terms = call.args[:1] if name in ("sin", "cos", "tan") else []
    while terms:
        match terms.pop():
            case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
                terms += [left, right]
            case ast.UnaryOp(operand=operand):
                terms.append(operand)
            case ast.BinOp(ast.Constant(2 | 3 | 4), ast.Mult(), angle_part) | ast.BinOp(
                angle_part, ast.Mult() | ast.Div(), ast.Constant(2 | 3 | 4)
            ):  # a harmonic or a half angle, which converts no unit
                terms.append(angle_part)
            case ast.Name(id=angle) as term if angle in words.in_degrees:
                yield Doubt(
                    f"{name} takes radians, and the unit of {angle} is the degree: write "
                    f"{name}({angle}*pi/180), or correct the unit",
                    source.replacing(term, f"1*{angle}"),
                )


def _are_bounds(first: ast.expr, second: ast.expr, words: Words) -> bool:
    """Whether two inequalities meet in numbers alone, as ``x1<=1,0<=x2`` do. That is no chain."""
    if not (isinstance(first, ast.Compare) and isinstance(second, ast.Compare)):
        return False
    return not any(_names_in(one, words.variables) for one in (first.comparators[-1], second.left))


def _doubtful_bounds(
    source: _Source, first: ast.expr, second: ast.expr, words: Words
) -> Iterator[Doubt]:
    """In a paper, ``-1 <= u1, u2 <= 1`` gives both ends to both names."""
    match first, second:
        case ast.Compare(low, [sign], [one]), ast.Compare(other, [next_sign], [high]):
            start, a, b, end = map(source.of, (low, one, other, high))
            way = _COMPARISONS.get(type(sign))
            if (
                way == _COMPARISONS.get(type(next_sign))
                and len({a, b} & set(words.variables)) == 2
                and not any(_names_in(bound, words.variables) for bound in (low, high))
                and start != end
                and not source.is_bracketed(first)
            ):
                yield Doubt(
                    f"may give both ends to both {a} and {b}: write {start} {way} {a} {way} {end} "
                    f"and the same for {b}, or else begin each inequality with its name",
                    source.bracketing(first),
                )


def _doubtful_entries(source: _Source, entries: Iterable[ast.expr]) -> Iterator[Doubt]:
    """In MATLAB, ``[u1 -u2]`` has two entries."""
    for entry in entries:
        if re.search(r"[\w)]\s+[-+][^\s]", source.of(entry)) and not source.is_bracketed(entry):
            yield Doubt(
                f"{quoted(source.of(entry))} may be two entries: put a comma between them, or a "
                "space after the sign",
                source.bracketing(entry),
            )


def _decimal_commas(source: _Source, pairs: Iterable[tuple[ast.expr, ast.expr]]) -> Iterator[Doubt]:
    for first, second in pairs:
        before, after = source.part(end=first.end_col_offset), source.part(first.end_col_offset)
        whole, rest = re.search(rf"{_FRESH}\d+$", before), re.match(r",\d+", after)
        if whole and rest:
            yield Doubt(
                f"{quoted(whole[0] + rest[0])} is ambiguous: {COMMA_ADVICE}",
                source.replacing(second, f" {source.of(second)}"),
            )


def _doubtful_chain(source: _Source, chain: ast.Compare, words: Words) -> Iterator[Doubt]:
    sides = [chain.left, *chain.comparators]
    signs = [_COMPARISONS.get(type(op)) for op in chain.ops]
    if set(signs) == {"<=", ">="}:
        links = zip(pairwise(map(source.of, sides)), signs, strict=True)
        plain = ", ".join(f"{left} {sign} {right}" for (left, right), sign in links)
        yield Doubt(
            "chains both <= and >=: turn one round, or write two inequalities",
            source.replacing(chain, plain),
        )
    # Two inequalities with nothing between them are one chain, if the second begins with a sign.
    for before, side in pairwise(sides[:-1]):
        term = side
        while isinstance(term, ast.BinOp) and not source.is_bracketed(term):
            gap = source.part(term.left.end_col_offset).lstrip(")")
            is_bound = _names_in(before, words.variables) > _names_in(term.left, words.variables)
            if re.match(r"\s+[-+]" if is_bound else r" *\n\s*[-+]", gap):
                yield Doubt(
                    f"{quoted(source.of(side))} may be the end of one inequality and the start of "
                    "another: put a comma between the two, or brackets round it",
                    source.bracketing(side),
                )
            term = term.left
