"""The offline polish, and users' own parts."""

import threading

import custom_parts
import numpy as np
import pytest
from benchmarks import step
from paper_plants import certificate, damped, first, linear

import pwactl
from pwactl.search.methods.raise_rate import RaiseRate


def quartic(candidate):
    return np.sum(candidate.control**4)


def quartic_gradient(candidate):
    return 0 * candidate.lyapunov, 4 * candidate.control**3


@pytest.mark.parametrize("gradient", [None, quartic_gradient])
def test_polish_lowers_the_cost_and_gives_up_nothing(gradient, second_opinion):
    old = certificate()
    new = pwactl.polish(old, quartic, gradient=gradient, max_steps=6)
    assert quartic(new.candidate) < 0.8 * quartic(old.candidate)
    assert new.decay_rate >= old.decay_rate * (1 - 1e-6)
    assert second_opinion(new) == pytest.approx(old.region.share)


def test_polish_finds_a_known_optimum_in_the_rate_from_an_invalid_start():
    """With x' = x / 2 + u and u = -k x the rate is k - 1/2, and 2 k^4 - 8 rate is least at 1."""
    system = linear([[0.5]], [[1]], limit=2)
    mesh = system.triangulate()
    start = pwactl.Candidate(mesh, np.abs(mesh.vertices), 0 * mesh.vertices)
    assert not pwactl.verify(system, start)
    found = pwactl.polish(
        start, lambda c: quartic(c) - 8 * c.decay_rate, system=system, decay_rate=0.1
    )
    assert found.decay_rate == pytest.approx(0.5, abs=0.01)


def test_polish_with_nothing_to_gain_returns_the_start():
    new = pwactl.polish(certificate(), lambda candidate: 1.0)
    assert np.array_equal(new.candidate.control, certificate().candidate.control)


def test_polish_keeps_constraints():
    limit = 1.01 * certificate().max_gain
    new = pwactl.polish(
        certificate(), lambda c: -quartic(c), constraints=pwactl.GainBound(limit), max_steps=3
    )
    assert quartic(new.candidate) > quartic(certificate().candidate)
    assert new.max_gain <= limit


@pytest.mark.parametrize(
    ("field", "options"),
    [
        ("cost", {"cost": pwactl.ControlEffort()}),
        ("cost", {"cost": lambda candidate: np.nan}),
        ("cost", {"cost": lambda candidate: candidate.lyapunov}),
        ("gradient", {"gradient": lambda candidate: (1, 2)}),
        ("system", {"start": first(damped())}),
    ],
)
def test_polish_refuses_bad_input_by_name(field, options):
    with pytest.raises(pwactl.InputError, match=f"^{field}:"):
        pwactl.polish(**{"start": certificate(), "cost": quartic} | options)


@pytest.mark.slow
def test_the_benchmark_of_a_step_runs():
    rows = step.measure(cells=4, count=60, counts=(40, 80))
    assert [row[2] for row in rows[:2]] == ["100 times faster", "under 20%"]
    assert "times the time" in rows[2][1]


@pytest.mark.slow
def test_the_example_of_custom_parts(second_opinion, capsys):
    plain, smooth = custom_parts.main()
    assert capsys.readouterr().out.count("no fault found") == 2
    assert smooth.max_gain < 0.7 * plain.max_gain
    assert second_opinion(smooth) > 0.5


@pytest.mark.parametrize(
    "good",
    [
        pwactl.RandomInitializer(),
        pwactl.LyapunovBound() + 2 * pwactl.ControlEffort(),
        pwactl.GainBound(0.5),
        pwactl.RegionFloor(0.5),
        pwactl.LocalRefinement(),
        RaiseRate(),
    ],
    ids=repr,
)
def test_the_checker_passes_the_built_in_parts(good):
    assert pwactl.check_part(good, damped()) == []


def part(kind, function, **attributes):
    (method,) = kind.__abstractmethods__
    return type("Mine", (kind,), {method: staticmethod(function)} | attributes)()


def start(mesh, lift=0.0, gain=0.0):
    return pwactl.Candidate(mesh, np.abs(mesh.vertices).sum(1) + lift, gain * mesh.vertices[:, 0])


DRAWS = np.random.default_rng(0)
BAD_PARTS = {
    "V must be 0": part(pwactl.Initializer, lambda _, mesh: start(mesh, lift=1)),
    "input limits": part(pwactl.Initializer, lambda _, mesh: start(mesh, gain=3)),
    "two answers": part(pwactl.Initializer, lambda _, mesh: start(mesh, gain=DRAWS.random() / 2)),
    "pickle": part(pwactl.Initializer, lambda _, mesh: start(mesh), lock=threading.Lock()),
    "ZeroDivisionError": part(pwactl.Cost, lambda *_: 1 / 0),
    "instance of Quadratic": part(pwactl.Cost, lambda *_: 1.0),
    "coefficients a row": part(pwactl.Cost, lambda *_: pwactl.Quadratic(lyapunov=[1, 2])),
    "prefers nothing": part(pwactl.Cost, lambda *_: pwactl.Quadratic(bound=0)),
    "no nearer": part(
        pwactl.Constraint, lambda _, c: pwactl.LinearRows(control=np.eye(len(c.control)), lower=5)
    ),
    "no finer": part(pwactl.RefinementPolicy, lambda _, candidate: candidate),
    "yield candidates": part(pwactl.Phase, lambda _, candidate: candidate),
}


@pytest.mark.parametrize("fault", BAD_PARTS)
def test_the_checker_says_what_is_wrong(fault):
    faults = pwactl.check_part(BAD_PARTS[fault])
    assert faults and all(fault in one for one in faults)


def test_the_checker_refuses_what_is_no_part():
    with pytest.raises(pwactl.InputError, match="expected an instance"):
        pwactl.check_part(pwactl.ControlEffort)
