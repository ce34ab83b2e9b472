"""Expressions multiplied out, exactly, into sums of terms.

A term is a rational coefficient times a *monomial*: a product of whole powers of *atoms*. An atom
is a node that is not multiplied out, such as a variable, a function's value, or a sum in a divisor.
So ``-(R + r)/(L*R)`` becomes ``-L^-1 - r L^-1 R^-1``. Each form equals its node wherever no divisor
is 0.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from fractions import Fraction
from itertools import product

from pwactl.plant.dynamics.expressions.graph import Graph

Monomial = frozenset[tuple[int, int]]  # (atom, exponent), with no exponent of 0
Term = tuple[Monomial, Fraction]
Sum = dict[Monomial, Fraction]  # with no coefficient of 0

ONE: Monomial = frozenset()
_MAX_TERMS, _MAX_BITS = (
    256,
    4096,
)  # a product or a power past these stays an atom, to bound the work


def expanded(graph: Graph, results: Iterable[int]) -> dict[int, Sum]:
    """The sum for each of ``results``, and for each node on which they rest."""
    sums: dict[int, Sum] = {}
    terms: dict[int, Term] = {}  # each node as one term, in which its sums are atoms
    for node in graph.needed(results):
        kind, operands, value = graph.nodes[node]
        term: Term = frozenset([(node, 1)]), Fraction(1)
        parts = [term]
        if kind == "number":
            parts = [(ONE, Fraction(value))]
        elif kind == "add":
            parts = [part for operand in operands for part in sums[operand].items()]
        elif kind == "power" and _bits(terms[operands[0]]) * value <= _MAX_BITS:
            parts = [_raised(terms[operands[0]], value)]
        elif kind == "divide":
            reciprocal = _raised(terms[operands[1]], -1)
            term = _times(terms[operands[0]], reciprocal)
            parts = [_times(part, reciprocal) for part in sums[operands[0]].items()]
        elif kind == "multiply":
            left, right = (sums[operand].items() for operand in operands)
            term = _times(terms[operands[0]], terms[operands[1]])
            is_short = len(left) * len(right) <= _MAX_TERMS
            parts = [_times(*pair) for pair in product(left, right)] if is_short else [term]
        sums[node] = _collected(parts)
        terms[node] = next(iter(sums[node].items())) if len(sums[node]) == 1 else term
    return sums


def node_of(graph: Graph, monomial: Monomial) -> int:
    """The node with the value of ``monomial``."""
    node = graph.one
    for atom, exponent in sorted(monomial):
        node = graph.multiply(node, graph.power(atom, exponent))
    return node


def _collected(parts: Iterable[Term]) -> Sum:
    total: Sum = defaultdict(Fraction)
    for monomial, coefficient in parts:
        total[monomial] += coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _times(left: Term, right: Term) -> Term:
    exponents = Counter(dict(left[0]))
    exponents.update(dict(right[0]))
    return frozenset(pair for pair in exponents.items() if pair[1]), left[1] * right[1]


def _raised(term: Term, power: int) -> Term:
    return frozenset((atom, exponent * power) for atom, exponent in term[0]), term[1] ** power


def _bits(term: Term) -> int:
    """A size of ``term`` that a power multiplies."""
    monomial, coefficient = term
    digits = coefficient.numerator.bit_length() + coefficient.denominator.bit_length()
    return digits + sum(abs(exponent) for _, exponent in monomial)
