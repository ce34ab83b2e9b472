"""A plant, read from the plain form in which pwactl saves it."""

import ast
from functools import cache, reduce
from itertools import compress, product

import numpy as np
import shapely
from scipy.spatial import ConvexHull, HalfspaceIntersection

_SAME_IN_NUMPY = "sin cos tan sinh cosh tanh exp log sqrt abs sign clip pi arcsin arccos arctan"
FUNCTIONS = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()} | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ln": np.log,
    "sgn": np.sign,
    "sat": np.clip,
    "min": lambda *terms: reduce(np.minimum, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
}


@cache
def _compiled(text):
    return compile(text.strip().replace("^", "**"), "<plant>", "eval")


def value_of(entry, names):
    """A number, or an expression in ``names``."""
    return eval(_compiled(entry), FUNCTIONS | names) if isinstance(entry, str) else entry


def half_spaces(shape, dimension):
    """(A, b) of a box or a polytope. None is the whole space."""
    if shape is None:
        return np.empty((0, dimension)), np.empty(0)
    if "A" in shape:
        return np.reshape(shape["A"], (-1, dimension)), np.array(shape["b"], float)
    b = np.r_[shape["upper"], np.negative(shape["lower"])]
    return np.r_[np.eye(dimension), -np.eye(dimension)], b


def corners_of(widths):
    """The distinct corners of the box from ``-widths`` to ``widths``."""
    return np.array(list(product(*({-one, one} for one in widths))), float)


def _excesses(text):
    """For text such as ``0 <= u1 <= 1, u1 >= x1``: expressions that must be at most 0."""
    parsed = ast.parse(text.strip().replace("^", "**") + ",", mode="eval").body
    for chain in parsed.elts:
        terms = [ast.unparse(term) for term in (chain.left, *chain.comparators)]
        for left, relation, right in zip(terms, chain.ops, terms[1:], strict=False):
            sign = "-" if isinstance(relation, ast.Gt | ast.GtE) else ""
            yield f"{sign}(({left}) - ({right}))"


class Plant:
    """A plant with n states and m inputs.

    Attributes:
        nominal: The parameters' values, by name.
        members: Pairs of the parameters' values, at a corner of their ranges, and a model's index.
        is_affine: Whether each mode is given by matrices.
        is_exact: Whether these hold plain numbers, and the loop is ideal.
        kept: The entries of ``kept_states``, by the index of the state.
    """

    def __init__(self, data, state_error=None):
        domain, loop = data["domain"], data.get("loop", {})
        self.modes = data.get("modes") or [{"dynamics": data["dynamics"]}]
        models = [model for mode in self.modes for model in mode.get("models", [mode])]
        self.n = n = len(models[0].get("A") or models[0]["dynamics"])
        self.inputs, self.input_names = data.get("inputs"), data.get("input_names")
        self.m = m = self._input_count(models)
        self.states = data.get("states") or [f"x{i + 1}" for i in range(n)]
        self.input_names = self.input_names or [f"u{i + 1}" for i in range(m)]
        self.outputs = data.get("outputs", {})
        self.set_point = np.array(data.get("equilibrium", {}).get("x", [0] * n), float)
        self.set_input = np.array(data.get("equilibrium", {}).get("u", [0] * m), float)

        is_polygon = "polygon" in domain
        self.polygon = is_polygon and shapely.Polygon(domain["polygon"], domain.get("holes"))
        self.walls = half_spaces(None if is_polygon else domain, n)
        self.regions = [half_spaces(mode.get("region"), n) for mode in self.modes]

        self.sample_time, self.delay = loop.get("sample_time", 0), loop.get("delay", 0)
        error = loop.get("measurement_error", 0.0) if state_error is None else state_error
        self.noise = np.broadcast_to(error, n)
        self.input_error = np.broadcast_to(loop.get("input_error", 0.0), m)
        self.start_input = np.array(loop.get("start_input", self.set_input), float)
        self.kept = {self.states.index(one["name"]): one for one in data.get("kept_states", [])}

        given = data.get("parameters", {})
        ranges = {name: one for name, one in given.items() if isinstance(one, dict)}
        self.nominal = given | {name: one["nominal"] for name, one in ranges.items()}
        ends = product(*({one["lower"], one["upper"]} for one in ranges.values()))
        corners = [given | dict(zip(ranges, end, strict=True)) for end in ends]
        most_models = max(len(mode.get("models", [mode])) for mode in self.modes)
        self.members = list(product(corners, range(most_models)))
        self.is_affine = all("A" in model for model in models)
        self.is_exact = self.is_affine and not given and not loop

    def _input_count(self, models):
        if self.inputs is None or self.input_names:
            return len(self.input_names or [])
        if isinstance(self.inputs, dict):
            return len(self.inputs.get("lower") or self.inputs["A"][0])
        if matrices := [model["B"] for model in models if "B" in model]:
            return len(matrices[0][0])
        return max(i for i in range(1, 9) if f"u{i}" in str(self.inputs))

    def volume(self):
        """That of the domain."""
        if self.polygon:
            return self.polygon.area
        a, b = self.walls
        a = a / (b - a @ self.set_point)[:, None]  # a . (x - set point) <= 1
        if self.n == 1:
            return 1 / a.max() - 1 / a.min()
        units = np.abs(a).max(axis=0)
        corners = HalfspaceIntersection(np.c_[a / units, -np.ones(len(a))], np.zeros(self.n))
        return ConvexHull(corners.intersections).volume / units.prod()

    def oversteps(self, x, scale):
        """(k, modes): how far each point is outside each region, in the ``scale`` of each axis."""
        heights = [(x @ a.T - b) / (np.abs(a) @ scale) for a, b in self.regions]
        return np.stack([one.max(axis=1, initial=-np.inf) for one in heights], axis=1)

    def velocity(self, x, u, modes, member, number=np.asarray):
        """(k, n): under each row's mode, for one of ``members``, in the arithmetic ``number``."""
        (parameters, which), result = member, np.zeros_like(x)
        for index in np.unique(modes):
            models, rows = self.modes[index].get("models", [self.modes[index]]), modes == index
            model = models[which % len(models)]
            if "dynamics" in model:
                names = self._names(x[rows], u[rows]) | parameters
                for axis, text in enumerate(model["dynamics"]):
                    result[rows, axis] = value_of(text, names)
                continue
            inputs, offsets = model.get("B", [[]] * self.n), model.get("e", [0] * self.n)
            table = [[*a, *b, e] for a, b, e in zip(model["A"], inputs, offsets, strict=True)]
            table = number([[float(value_of(one, parameters)) for one in row] for row in table])
            result[rows] = np.c_[x[rows], u[rows]] @ table[:, :-1].T + table[:, -1]
        return result

    def input_excess(self, x, u, modes, joint=True, plain=True):
        """(k,): how far each input is past its worst limit, of the ``joint`` and ``plain`` ones."""
        worst, names = np.full(len(x), -np.inf), self._names(x, u) | self.nominal
        states = {*self.states, *self.outputs, *(f"x{i + 1}" for i in range(self.n))}
        limits = [(self.inputs, True)]
        limits += [(one.get("inputs"), modes == i) for i, one in enumerate(self.modes) if joint]
        for limit, rows in limits:
            is_shared = rows is True
            if isinstance(limit, dict):
                a, b = half_spaces(limit, self.m)
                excesses = list((u @ a.T - b).T) if plain or not is_shared else []
            else:
                texts = [one for text in limit or [] for one in _excesses(text)]
                is_plain = [is_shared and not states & {*_compiled(one).co_names} for one in texts]
                texts = compress(texts, [plain if one else joint for one in is_plain])
                excesses = [value_of(one, names) for one in texts]
            worst = np.where(rows, reduce(np.maximum, excesses, worst), worst)
        return worst

    def _names(self, x, u):
        numbered = {f"x{i + 1}": one for i, one in enumerate(x.T)}
        numbered |= {f"u{i + 1}": one for i, one in enumerate(u.T)}
        named = dict(zip([*self.states, *self.input_names], [*x.T, *u.T], strict=True))
        return numbered | named | {name: x @ row for name, row in self.outputs.items()}
