"""The allowances grant what rounding does, and nothing that a user would call false."""

from functools import partialmethod

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, failed, fan, gauge, grid, ring
from second_checker import Fault, checked_share

from pwactl import (
    Candidate,
    InputError,
    Mode,
    NonlinearSystem,
    Polygon,
    Polytope,
    PWASystem,
    Synthesizer,
    Triangulation,
    VerificationError,
    certify,
    simulate,
    verify,
)
from pwactl.proof.files import Contents
from pwactl.proof.propose.survey import Survey
from pwactl.use.cli import main


def interval(lower, centre, upper, rate):
    mesh = Triangulation([[lower], [centre], [upper]], [[0, 1], [1, 2]])
    return Candidate(mesh, [1, 0, 1], decay_rate=rate, level=1)


def resting_at(offset, centre=0.0, half_width=1e6):
    """x' = offset - (x - centre), which rests ``offset`` away from its set point."""
    domain = Polytope.box([centre - half_width], [centre + half_width])
    return PWASystem([Mode([[-1]], e=[centre + offset])], domain, set_point=[centre])


@pytest.mark.parametrize("reach", [1e-3, 1, 100])
def test_a_residual_is_granted_up_to_a_millionth_of_the_reach(reach):
    design = interval(-reach, 0, 3 * reach, rate=0.5)
    verdict = verify(resting_at(-0.99e-6 * reach), design)
    assert verdict and verdict.allowances["equilibrium"] == pytest.approx(0.99, rel=1e-4)
    assert failed(verify(resting_at(-1.01e-6 * reach), design)) == {4}


def test_a_refusal_gives_the_residual_and_the_true_equilibrium():
    verdict = verify(resting_at(1.5, 1e9, 2), interval(1e9 - 2, 1e9, 1e9 + 2, rate=0.2))
    assert "the residual x' is [1.5]" in str(verdict)
    assert "nearest equilibrium is x = [1000000001.5]" in str(verdict)


def test_a_slow_fan_is_granted_less_than_a_fast_one():
    def verdict(pole):
        return verify(PWASystem([Mode(np.diag([pole, -1]), e=[1e-8, 0])], box(2, 1e9)), design)

    design = gauge(DIAMOND, decay_rate=1e-4, level=1)
    assert verdict(-1) and failed(verdict(-1e-3)) == {4}


def test_a_nonlinear_plant_has_the_same_allowance():
    def plant(offset):
        return NonlinearSystem(f"-sin(x1) + {offset}", "abs(x1) <= 1e6")

    design = interval(-0.1, 0, 0.1, rate=0.5)
    assert verify(plant(5e-8), design) and failed(verify(plant(2e-7), design)) == {4}


def test_the_bounds_allow_for_a_residual_that_was_granted():
    offset, times = 5e-7, np.linspace(0, 40, 81)
    found = certify(resting_at(offset), interval(-1, 0, 1, rate=0.999))
    truth = offset + (0.9 - offset) * np.exp(-times)
    assert (truth <= found.decay_bound([0.9], times)).all()
    assert found.decay_bound([0.9], 40) < 1e-6
    half_extent = 1e6
    assert found.settling_bound(0.9 * offset / half_extent) == np.inf
    exact = np.log((1 - offset) / (1e-5 - offset))
    assert exact <= found.settling_bound(1e-5 / half_extent) < 1.02 * exact


def test_with_no_residual_the_bounds_go_to_zero():
    found = certify(resting_at(0), interval(-1, 0, 1, rate=1))
    assert found.decay_bound([0.5], 100) == pytest.approx(0.5 * np.exp(-100), abs=0)
    assert found.settling_bound(1e-20) == pytest.approx(np.log(1e14))


@pytest.mark.parametrize(
    ("modes", "domain", "centre", "residual"),
    [
        ([Mode([[0, 1], [0, 0]], [0, 1], [0.1, 0])], "abs(x1) <= 1, abs(x2) <= 1e9", None, "0.1"),
        ([Mode([[-1]], [1], [1e7 + 0.019])], Polytope.box([1e7 - 1], [1e7 + 1]), [1e7], "0.019"),
    ],
)
def test_a_synthesis_refuses_a_set_point_that_is_no_equilibrium(modes, domain, centre, residual):
    plant = PWASystem(modes, domain, "abs(u1) <= 1", set_point=centre)
    with pytest.raises(InputError, match=rf"residual x' is \[{residual}.*nearest equilibrium is"):
        Synthesizer(plant, effort=0.3).run()


def test_a_huge_domain_does_not_excuse_a_step_past_its_near_wall():
    plant = contracting(1, Polytope.box([-0.5], [1e9]))
    for far_end in 1, 1e9:
        assert verify(plant, interval(-0.5 - 4e-7, 0, far_end, rate=1))
        assert failed(verify(plant, interval(-0.5 - 6e-7, 0, far_end, rate=1))) == {3}


def small_fan_over_a_saddle(outer):
    """Mode 0 holds where x1 >= |x2|. One thin simplex is in it, and the next covers the rest."""
    sides = [[[-1, 1], [-1, -1]], [[1, -1], [-1, -1]], [[1, 1], [1, -1]], [[1, 1], [-1, 1]]]
    matrices = [np.diag([1, -1]), *[-np.eye(2)] * 3]
    modes = [Mode(a, region=Polytope(s, [0, 0])) for a, s in zip(matrices, sides, strict=True)]
    rim = 1e-9 * np.array([[1, 1], [1, 0.9], [0, -5], [-1, -1], [-1, 1]])
    small = Candidate(fan(rim), [0, 1, 0.9, 1, 1, 1], decay_rate=0.9, level=0.9)
    return PWASystem(modes, box(2, outer)), small


@pytest.mark.parametrize("outer", [1, 1e9])
def test_a_small_fan_may_not_pass_over_a_saddle(outer):
    verdict = verify(*small_fan_over_a_saddle(outer))
    assert [(one.condition, one.simplex) for one in verdict.violations] == [(3, 1)]


def test_a_small_simplex_is_allowed_less_than_its_region():
    def verdict(inner):
        mesh = Triangulation([[-1], [0], [inner], [1e-3 + 2e-10], [1]], np.c_[:4, 1:5])
        design = Candidate(mesh, np.abs(mesh.vertices[:, 0]), decay_rate=1, level=1)
        return verify(PWASystem.from_slabs("x1", [1e-3], [Mode([[-1]])] * 2, box(1)), design)

    assert verdict(5e-4) and failed(verdict(1e-3 - 1e-7)) == {3}


def test_no_simplex_passes_over_a_mode_that_is_thinner_than_the_allowance():
    modes = [Mode([[slope]]) for slope in (-1, 1, -1)]
    plant = PWASystem.from_slabs("x1", [0.5, 0.5 + 1e-7], modes, "abs(x1) <= 1e6")
    mesh = Triangulation([[-1], [0], [0.5], [1]], np.c_[:3, 1:4])
    verdict = verify(plant, Candidate(mesh, [1, 0, 0.5, 1], decay_rate=1, level=1))
    assert [one.message for one in verdict.violations] == [
        "the simplex reaches into the region of mode 1"
    ]


def test_a_corner_of_a_mode_may_touch_a_simplex_that_none_of_its_sides_keeps_out():
    """Only a mix of the quadrant's two sides separates it from the diamond's edge."""
    regions = "x1 <= 0.5", "x1 >= 0.5, x2 <= 0.5", "x1 >= 0.5, x2 >= 0.5"
    plant = PWASystem([Mode(-np.eye(2), region=one) for one in regions], box(2))
    for reach, conditions in (0.5, set()), (0.5 + 1e-6, {3}):
        design = gauge(fan([[reach, 0], [reach, 0.7], [-1, 1], [-1, -1]]), decay_rate=1, level=1)
        assert failed(verify(plant, design)) == conditions


def chain(points, values=None, **claim):
    """A design on a line, with V = |x| unless ``values`` are given."""
    mesh = Triangulation(np.c_[points], np.c_[: len(points) - 1, 1 : len(points)])
    return Candidate(mesh, np.abs(points) if values is None else values, **claim)


def messages(verdict):
    return {one.message for one in verdict.violations}


def test_the_allowance_follows_a_sides_normal():
    """The region is a sliver along x1 = x2, and reaches 2e-7 in x1 - x2."""
    design = gauge(fan([[1, 1], [1e-7, -1e-7], [-1, -1], [-1e-7, 1e-7]]), decay_rate=0.9, level=1)
    for share, conditions in (0.9e-6, set()), (1.1e-6, {3}), (0.5, {3}):
        wall = Polytope([[1, -1]], [2e-7 * (1 - share)])
        assert failed(verify(contracting(2, box(2, 1e3).intersection(wall)), design)) == conditions


@pytest.mark.parametrize("tip", [-2e-9, 0, 5e-10])
def test_a_spike_of_a_polygon_may_not_enter_a_region_that_is_thinner_than_its_allowance(tip):
    """The spike is at right angles to the sliver, so the sliver is long in both its normals."""
    turn = np.array([[1, 1], [-1, 1]])
    outline = [[-9, -9], [9, -9], [9, 9], [0.25 + 1e-9, 9], [0.25, tip], [0.25, 9], [-9, 9]]
    rim = np.array([[1, 0], [0, 1e-9], [-1, 0], [0, -1e-9]]) @ turn
    design = gauge(fan(rim), decay_rate=0.9, level=1)
    assert failed(verify(contracting(2, Polygon(outline @ turn)), design)) == {3}
    outline[4][1] = 7.6e-10  # The region's edge passes (0.25, 7.5e-10).
    assert verify(contracting(2, Polygon(outline @ turn)), design)


@pytest.mark.parametrize("axes", [[0, 1], [1, 0]])
@pytest.mark.parametrize(("past", "leaves"), [(3e-4, True), (3e-6, True), (3e-7, False)])
def test_a_needle_that_grazes_a_side_may_not_run_on_past_the_corner(past, leaves, axes):
    """It crosses the top of the square just before (1, 1), and so misses the right side."""
    tip, base = [1 + past, 1 + 1.4e-6 * past], [[0, 1 - 1e-6], [0.1, 1 - 1e-6], [0.1, 1 - 0.8e-6]]
    points = np.array([[0, 0], *base, tip, [-0.5, 1 - 1e-7], [-0.5, -0.5], [0.5, -0.5]])
    cells = [[1, 2, 4], [1, 3, 4], [1, 3, 5], [0, 1, 5], [0, 1, 2], [0, 5, 6], [0, 6, 7], [0, 2, 7]]
    mesh = Triangulation(points[:, axes], cells)
    design = Candidate(mesh, [0, 0.5, *[1] * 6], decay_rate=1, level=1)
    square = Polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    assert (3 in failed(verify(contracting(2, square), design))) == leaves


def test_a_mesh_over_a_hole_gets_the_level_that_just_touches_it():
    domain = Polygon(box(2).vertices, [[[0.5, -0.25], [0.75, -0.25], [0.75, 0.25], [0.5, 0.25]]])
    mesh = grid(2, 8)
    design = Candidate(mesh, np.abs(mesh.vertices).sum(axis=1))
    assert certify(contracting(2, domain), design).level == 0.5


@pytest.mark.parametrize("top", [1, 1e4])
def test_no_simplex_passes_over_a_wedge_that_is_thick_only_far_away(top):
    """The wedge is 0.5 <= x1 <= 0.5 + 1e-7 (x2 + 2), and nothing crosses it toward the origin."""
    sides = np.array([[1, 0, 0.5], [-1, 0, -0.5], [1, -1e-7, 0.5 + 2e-7], [-1, 1e-7, -0.5 - 2e-7]])
    regions = [Polytope(sides[rows, :2], sides[rows, 2]) for rows in ([0], [1, 2], [3])]
    laws = (-np.eye(2), [0, 0]), (np.zeros((2, 2)), [1, 0]), (np.diag([-1, 0]), [0, 0])
    modes = [Mode(a, e=e, region=one) for (a, e), one in zip(laws, regions, strict=True)]
    points = np.array([[0, 0], [1, 0], [2, 0], [1, 1], [1, -1], [0, 2 * top], [0, -2], [-2, 0]]) / 2
    cells = [[0, 1, 3], [0, 1, 4], [1, 2, 3], [1, 2, 4], [0, 3, 5], [0, 4, 6], [0, 5, 7], [0, 6, 7]]
    design = Candidate(Triangulation(points, cells), np.abs(points).sum(axis=1))
    plant = PWASystem(modes, Polytope.box([-1e3, -2], [1e3, 1e4]))
    verdict = verify(plant, design.replace(decay_rate=0.4, level=1))
    assert messages(verdict) == {"the simplex reaches into the region of mode 1"}
    assert verify(plant, design.replace(decay_rate=0.4, level=0.5))


def test_a_region_may_end_just_past_a_surface_only_where_v_is_all_but_the_level():
    plant = PWASystem.from_slabs("x1", [1 - 1e-9], [Mode([[-1]]), Mode([[1]])], box(1))
    assert verify(plant, chain([-1, 0, 1], decay_rate=1, level=1))
    steep = chain([-1, 0, 1 - 1.1e-6, 1], [5, 0, 1e-3, 1], decay_rate=0.4, level=1)
    assert failed(verify(plant, steep)) == {3}


@pytest.mark.parametrize("gap", [0, 1.5e-9])
@pytest.mark.parametrize(("gain", "rest", "is_true"), [(1e9, -4e-10, False), (1, -1e-7, True)])
def test_a_layer_cannot_hold_a_second_equilibrium(gap, gain, rest, is_true):
    """The face is at 0.5, and the mode beyond starts 1e-9 short of it, or past a gap round it."""
    beyond = Polytope([[-1]], [-(0.5 - 1e-9 + gap * 2 / 3)])
    near = Polytope([[1]], [0.5 - 1e-9 - gap / 3])
    modes = [Mode([[-1]], region=near), Mode([[-gain]], e=[gain * (0.5 + rest)], region=beyond)]
    plant, design = PWASystem(modes, box(1)), chain([-1, 0, 0.5, 1], decay_rate=1e-8, level=1)
    assert plant.mode_at([0.5 - 4e-10]) == 1
    assert failed(verify(plant, design)) == (set() if is_true else {5})


def test_a_vertex_exactly_on_the_surface_pays_nothing():
    modes = [Mode([[-1]]), Mode([[-1]], e=[0.5 - 2.0**-54])]
    plant = PWASystem.from_slabs("x1", [0.5], modes, box(1))
    assert verify(plant, chain([-1, 0, 0.5, 1], decay_rate=2.0**-53, level=1))


def test_a_rest_point_on_a_surface_that_no_double_is_on_is_seen():
    modes = [Mode([[-1]], region="10*x1 <= 1"), Mode([[-10]], e=[1], region="10*x1 >= 1")]
    verdict = verify(PWASystem(modes, box(1)), chain([-1, 0, 0.1, 1], decay_rate=1e-20, level=1))
    assert failed(verdict) == {5}


def test_a_motion_cannot_run_out_along_a_layer():
    """Past x1 = border, x' = (-1e-12, 1). V is steep enough there to fall even so."""

    def verdict(border):
        modes = [Mode(-np.eye(2)), Mode(np.zeros((2, 2)), e=[-1e-12, 1])]
        return verify(PWASystem.from_slabs("x1", [border], modes, box(2)), design)

    mesh = grid(2, 4)
    values = np.abs(mesh.vertices).sum(axis=1) + 1e13 * (mesh.vertices[:, 0] > 0.5)
    design = Candidate(mesh, values, decay_rate=0.1, level=1)
    assert verdict(0.5) and 5 in failed(verdict(0.5 - 1e-9))


def test_a_level_at_which_no_rate_is_found_is_not_valid_at_the_least_double(monkeypatch):
    monkeypatch.setattr(Survey, "rate_at", lambda self, level: 0.0)
    design = gauge(DIAMOND, level=1)
    assert messages(verify(contracting(), design)) == {"the decay rate is not positive"}
    with pytest.raises(VerificationError):
        certify(contracting(), design)


def test_planes_typed_to_ten_digits_are_granted():
    rim = ring(7) * [1, 0.6] + [1 / 3, 1 / 7]
    centre, left = np.array([1 / 3, 1 / 7]), (ring(7) * [1, 0.6]) @ [[0, 1], [-1, 0]]
    sides = np.stack([-left, np.roll(left, -1, axis=0)], axis=1)
    regions = [Polytope(one.round(10), (one @ centre).round(10)) for one in sides]
    plant = PWASystem(
        [Mode(-np.eye(2), e=centre, region=one) for one in regions], box(2), set_point=centre
    )
    mesh = Triangulation(np.vstack([centre, rim]), fan(rim).simplices)
    verdict = verify(plant, gauge(mesh, decay_rate=0.9, level=1))
    assert verdict and 0 < verdict.allowances["position"] < 0.1


def test_a_mode_that_a_search_could_not_see_is_refused_by_the_search_alone():
    modes = [Mode(-np.eye(2)), Mode(-np.eye(2), e=[-0.3, 0.1])]
    plant = PWASystem.from_slabs("x1", [0.5], modes, "abs(x1) <= 1e12, abs(x2) <= 2")
    mesh = grid(2, 4)
    assert certify(plant, Candidate(mesh, np.abs(mesh.vertices).sum(axis=1))).level == 1
    with pytest.raises(InputError, match="give a smaller domain"):
        Synthesizer(plant).run()


@pytest.mark.parametrize("method", ["velocity", "jacobians", "remainder", "mode_at", "_checked"])
@pytest.mark.parametrize("base", [PWASystem, NonlinearSystem])
def test_a_subclass_with_other_dynamics_is_refused(base, method):
    def override(self, *arguments, **keywords):
        return getattr(base, method)(self, *arguments, **keywords)

    dynamics = [Mode(-np.eye(2))] if base is PWASystem else ["-x1", "-x2"]
    honest = certify(type("Renamed", (base,), {})(dynamics, box(2)), gauge(DIAMOND))
    plant = type("Changed", (base,), {method: override})(dynamics, box(2))
    for use in (
        lambda: certify(plant, gauge(DIAMOND)),
        lambda: verify(plant, gauge(DIAMOND)),
        lambda: honest.verify(plant),
        lambda: Synthesizer(plant),
    ):
        with pytest.raises(InputError, match=f"Changed overrides {method}"):
            use()


def test_every_method_that_a_velocity_passes_through_is_guarded():
    def two_modes(kind):
        return kind.from_slabs("x1", [1.5], [Mode(-np.eye(2))] * 2, box(2))

    class Watched(PWASystem):
        def __getattribute__(self, name):
            seen.add(name)
            return super().__getattribute__(name)

    seen = set()
    plant, corners = two_modes(Watched), np.zeros((1, 3, 2))
    seen.clear()
    plant.velocity([0, 1], []), plant.jacobians([0, 1], [])
    plant.remainder(corners, corners[..., :0])
    methods = {name for name in seen if callable(getattr(PWASystem, name, None))}
    assert "_checked" in methods
    for name in *methods, "_built_model", "__getattribute__":
        kind = type("Changed", (PWASystem,), {name: partialmethod(getattr(PWASystem, name))})
        with pytest.raises(InputError, match=f"Changed overrides {name}"):
            verify(two_modes(kind), gauge(DIAMOND))


@pytest.mark.parametrize("where", ["plant", "dynamics", "class of the dynamics"])
def test_dynamics_that_were_changed_after_construction_are_refused(where):
    plant = contracting()
    if where == "class of the dynamics":
        plant.model.dynamics.__class__ = type(
            "Changed", (type(plant.model.dynamics),), {"velocity": print}
        )
    else:
        vars(plant if where == "plant" else plant.model.dynamics)["velocity"] = print
    with pytest.raises(InputError, match="overrides velocity"):
        verify(plant, gauge(DIAMOND))


def test_such_a_subclass_is_simulated_by_its_own_dynamics():
    class Faster(PWASystem):
        def velocity(self, x, u, modes=None):
            return 3 * super().velocity(x, u, modes)

    found = certify(contracting(), gauge(DIAMOND))
    run = simulate(found, [0.5, 0], 1, system=Faster([Mode(-np.eye(2))], box(2)))
    assert run.states[-1, 0] == pytest.approx(0.5 * np.exp(-3 * run.times[-1]), rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "design"),
    [
        (resting_at(1, 1e9, 3), interval(1e9 - 3, 1e9, 1e9 + 3, rate=0.1)),
        small_fan_over_a_saddle(2),
        (contracting(1, Polytope.box([-1], [1e9])), interval(-1.5, 0, 2, rate=1)),
    ],
    ids=["rests elsewhere", "saddle", "past the wall"],
)
def test_a_false_file_of_format_1_is_refused_by_both_checkers(plant, design, tmp_path, capsys):
    """Each would pass if the allowances were measured by the domain, and not by the region."""
    stored, path = Contents(plant, design, plant.modes_of(design.mesh), {}), tmp_path / "false.json"
    path.write_text(stored.to_text())
    assert stored.to_dict()["version"] == 1
    assert main(["verify", str(path)]) == 1
    assert "1 violation" in capsys.readouterr().err
    with pytest.raises(Fault):
        checked_share(stored.to_dict())
