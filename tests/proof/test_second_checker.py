"""The tests' own checker passes true certificates, and finds the damage in false ones."""

import ast
import json
from pathlib import Path

import numpy as np
import pytest
import second_checker
from loop_designs import mass_in_wind, sampled_sliding, uncertain_nonlinear
from second_checker import Fault, checked_share

FIXTURES = Path(__file__).parents[1] / "fixtures"
SQUARE = {"lower": [-2, -2], "upper": [2, 2]}


def diamond(system=None, **changes):
    """V = |x1| + |x2|, which falls at the rate 1 exactly under x' = -x."""
    return {
        "system": {"domain": SQUARE, "modes": [{"A": [[-1, 0], [0, -1]]}]} | (system or {}),
        "vertices": [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]],
        "simplices": [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]],
        "lyapunov": [0, 1, 1, 1, 1],
        "control": [[]] * 5,
        "decay_rate": 1,
        "level": 1,
    } | changes


def line(system, **changes):
    """V = |x| and u = -2 x, for x' = x + u."""
    plant = {
        "domain": {"lower": [-2], "upper": [2]},
        "inputs": {"lower": [-2], "upper": [2]},
        "modes": [{"A": [[1]], "B": [[1]]}],
    }
    return {
        "system": plant | system,
        "vertices": [[-1], [0], [1]],
        "simplices": [[0, 1], [1, 2]],
        "lyapunov": [1, 0, 1],
        "control": [[2], [0], [-2]],
        "decay_rate": 0.5,
        "level": 1,
    } | changes


def quadrants(drift):
    """x2 is pushed to 0 from both sides, and there x1' = drift x1."""
    modes = [
        {"A": [[drift, 0], [-3 * a * b, -1]], "region": {"A": [[-a, 0], [0, -b]], "b": [0, 0]}}
        for a in (1, -1)
        for b in (1, -1)
    ]
    return {"modes": modes}


def expressions(*dynamics):
    return {"modes": [{"dynamics": dynamics}]}


def test_it_imports_nothing_of_pwactl():
    for path in Path(second_checker.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        imports = [one for one in nodes if isinstance(one, ast.Import | ast.ImportFrom)]
        assert imports and not any("pwactl" in ast.unparse(one) for one in imports)


@pytest.mark.parametrize(
    ("data", "share"),
    [
        (diamond(), 2 / 16),
        (diamond(level=0.5), 0.5 / 16),
        (diamond({"domain": {"A": [[1, 1], [-1, 0], [0, -1]], "b": [1, 1, 1]}}), 2 / 4.5),
        (diamond(quadrants(-0.25), decay_rate=0.25), 2 / 16),
        (diamond(expressions("-sin(x1)", "-x2"), decay_rate=0.84), 2 / 16),
        (line({"loop": {"sample_time": 0.1}}), 0.5),
        (line({"loop": {"delay": 0.05}}, start=[[1, 1.06], [0, 0], [1, 1.06]]), 0.5),
    ],
)
def test_a_true_claim_gets_its_share(data, share):
    assert checked_share(data) == pytest.approx(share)


TWICE_ROUND = {
    "vertices": [[0, 0], *([np.cos(a), np.sin(a)] for a in 4 * np.pi * np.arange(7) / 7)],
    "simplices": [[0, 1 + k, 1 + (k + 1) % 7] for k in range(7)],
    "lyapunov": [0] + [1] * 7,
    "control": [[]] * 8,
}
HOLED = {
    "polygon": [[-2, -2], [2, -2], [2, 2], [-2, 2]],
    "holes": [[[0.2, 0.2], [0.3, 0.2], [0.2, 0.3]]],
}
HALVES = [
    {"A": [[-1, 0], [0, -1]], "region": {"A": [[side, 0]], "b": [side * 0.99]}} for side in (1, -1)
]
RANGE = {"parameters": {"g": {"nominal": 1, "lower": 0.7, "upper": 1}}}
FALSE = {
    "no vertex with V = 0": [diamond(lyapunov=[0.1, 1, 1, 1, 1])],
    "not positive": [diamond(lyapunov=[0, 1, -1, 1, 1]), diamond(decay_rate=0)],
    "not its input": [line({}, control=[[2], [0.1], [-2]])],
    "flat": [diamond(vertices=[[0, 0], [1, 0], [0.5, 0], [-1, 0], [0, -1]])],
    "open or folded": [
        diamond(level=1.01),
        diamond(simplices=[[0, 1, 2], [0, 2, 3], [0, 3, 4]]),
        diamond(vertices=[[0, 0], [1, 0], [1, -0.2], [-1, 0], [0, -1]]),
    ],
    "overlap": [diamond(**TWICE_ROUND)],
    "no one mode": [diamond({"modes": HALVES})],
    "leaves the domain": [
        diamond({"domain": {"lower": [-0.9999, -2], "upper": [1e9, 2]}}),
        diamond({"domain": HOLED}),
    ],
    "an input breaks a limit": [
        line({"inputs": {"lower": [-1.999], "upper": [2]}}),
        line({"inputs": ["abs(u1) <= 2, u1 + x1 >= -0.99"]}),
        line({"inputs": ["abs(u1) <= 2, u1 + y >= -1.49"], "outputs": {"y": [0.5]}}),
        line({"modes": [{"A": [[1]], "B": [[1]], "inputs": ["u1 <= 1.9"]}]}),
    ],
    "stated rate$": [
        diamond(decay_rate=np.nextafter(1, 2)),
        diamond(expressions("-sin(x1)", "-x2"), decay_rate=0.85),
        diamond(expressions("-x1 + 0.1*sin(pi*x1)^2", "-x2"), decay_rate=0.99),  # between vertices
        line({"modes": [{"A": [[1]], "B": [["g"]]}], **RANGE}),
        line({"modes": [{"models": [{"A": [[a]], "B": [[1]]} for a in (1, 1.6)]}]}),
        line({"loop": {"input_error": [0.1]}}, target_level=0.19),
    ],
    "no equilibrium": [
        diamond({"modes": [{"A": [[-1, 0], [0, -1]], "e": [1e-4, 0]}]}, decay_rate=0.5)
    ],
    "while sliding": [
        diamond(quadrants(1), decay_rate=0.5),
        diamond(quadrants(-0.25), decay_rate=0.251),
        diamond(expressions("x1", "-x2 - 3*abs(x1)*sign(x2)"), decay_rate=0.5),
    ],
    "off the mesh": [line({"loop": {"measurement_error": [0.01]}}, target_level=0.5)],
    "out of its band": [
        line({"loop": {"measurement_error": [0.01]}}, target_level=0.5, level=0.9, outer_level=1)
    ],
    "a run passes": [line({"loop": {"sample_time": 1.0}}), line({"loop": {"delay": 0.6}})],
    "a run from the start passes": [
        line({"loop": {"delay": 0.05}}, start=[[1, 1.05], [0, 0], [1, 1.05]]),
        line({"loop": {"delay": 0.05, "start_input": [1]}}, start=[[1, 1.06], [0, 0], [1, 1.06]]),
    ],
    "a held input breaks": [
        line({"inputs": ["abs(u1) <= 2, abs(u1 + 2*x1) <= 0.1"], "loop": {"sample_time": 0.1}})
    ],
}


@pytest.mark.parametrize(
    ("fault", "data"), [(fault, data) for fault, cases in FALSE.items() for data in cases]
)
def test_a_false_claim_is_found(fault, data):
    with pytest.raises(Fault, match=fault):
        checked_share(data)


def test_it_runs_the_controller_that_it_is_given():
    data = line({"loop": {"sample_time": 0.1}})
    assert checked_share(data, lambda x: -2 * x)
    with pytest.raises(Fault, match="a run passes"):
        checked_share(data, lambda x: -1.4 * x)


@pytest.mark.parametrize("design", [mass_in_wind, sampled_sliding, uncertain_nonlinear])
def test_it_agrees_with_the_verifier_on_loops(design):
    data = design().to_dict()
    assert checked_share(data) == pytest.approx(design().region.share)
    with pytest.raises(Fault, match="stated rate"):
        checked_share(data | {"target_level": data["target_level"] / 2})


@pytest.mark.parametrize("name", ["1_pwa", "1_nonlinear", "2_pwa", "2_nonlinear", "3_start"])
def test_it_finds_a_stored_law_that_was_weakened(name):
    data = json.loads((FIXTURES / f"format{name}.json").read_text())
    assert checked_share(data)
    with pytest.raises(Fault):
        checked_share(data | {"control": (0.5 * np.array(data["control"])).tolist()})
