import re
import subprocess
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks.native import STRICT, NativeController
from proof_designs import DIAMOND, box, contracting, fan, gauge, ring
from sample_meshes import lifted_hull, points_in
from tools import needs

import pwactl
from pwactl import Candidate, InputError, Mode, Polytope, PWASystem, Triangulation
from pwactl.geometry.meshing import mesh_domain
from pwactl.geometry.refine import cut
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.proof.covered import control_table
from pwactl.use.c_export.lookup import lookup_source
from pwactl.use.c_export.source import filled, storage
from pwactl.use.c_export.static import StaticCode
from pwactl.use.c_export.tables import build_tables
from pwactl.use.cli import main

pytestmark = needs("gcc")
ACCURACY = {"double": 1e-9, "float": 1e-3}


def certified(mesh, values, *, units=1.0, centre=0.0, **names):
    """A plant so stable that any input will do, with two inputs that bend and saturate."""
    n, z = mesh.dimension, mesh.vertices
    units, centre = np.full(n, units), np.full(n, centre) * units
    control = np.column_stack([np.clip(3 * z[:, 0], -1, 1), 5 + np.sin(5 * z.sum(axis=1))])
    B = 1e-3 * units[:, None] * np.ones(2)
    plant = PWASystem(
        [Mode(-np.eye(n), B, centre - B @ [0, 5])],
        Polytope.box(centre - 2 * units, centre + 2 * units),
        Polytope.box([-1, 4], [1, 6]),
        set_point=centre,
        set_input=[0, 5],
        **names,
    )
    scaled = Triangulation(centre + z * units, mesh.simplices)
    return pwactl.certify(plant, Candidate(scaled, values, control))


@cache
def design(n):
    if n == 1:
        line = np.linspace(-1, 1, 65)
        return certified(Triangulation(line[:, None], np.c_[:64, 1:65]), line**2)
    mesh, values = lifted_hull(n, {2: 200, 3: 60, 4: 22}[n])
    mesh, carry = cut(mesh, np.ones(n), 0.05)
    return certified(mesh, carry @ values, units=np.geomspace(1e-3, 1e4, n), centre=3.0)


def compiled(certificate, folder, precision="double"):
    pwactl.export_c(certificate, folder, precision=precision)
    return NativeController(folder, certificate.system.n_inputs, precision)


def build_and_run(folder, *words):
    subprocess.run([*STRICT, *words, "-o", "program"], cwd=folder, check=True)
    return subprocess.run(["./program"], cwd=folder, check=True, capture_output=True, text=True)


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_agrees_with_python_on_vertices_faces_and_inner_points(n, precision, tmp_path):
    certificate = design(n)
    controller = compiled(certificate, tmp_path, precision)
    points = np.vstack([points_in(certificate.mesh, 90_000), certificate.region.sample(50_000)])
    points = points.astype(controller.dtype)
    points = points[certificate.lyapunov(points) < certificate.level * 0.9999]
    statuses, inputs = controller(points)
    assert len(points) >= 100_000
    assert not statuses.any()
    assert np.abs(inputs - certificate.controller(points)).max() < 2 * ACCURACY[precision]


@pytest.mark.parametrize("precision", ACCURACY)
def test_outside_and_not_finite(precision, tmp_path):
    """On the diamond |x1| + |x2| < level, the line to the set point is known in closed form."""
    certificate = certified(DIAMOND, [0, 1, 1, 1, 1])
    controller = compiled(certificate, tmp_path, precision)
    rays = ring(37) / np.abs(ring(37)).sum(axis=1, keepdims=True) * certificate.level
    for distance in (1.001, 7, 1e37):
        statuses, inputs = controller(distance * rays)
        assert (statuses == 1).all()
        assert np.abs(inputs - certificate.controller(rays)).max() < ACCURACY[precision]
    statuses, inputs = controller([[np.nan, 0], [0, -np.inf], [0, 0]])
    assert statuses.tolist() == [2, 2, 0]
    assert inputs.tolist() == [[0, 5]] * 3


@pytest.mark.parametrize(("precision", "unit"), [("float", 1e-12), ("double", 1e-30)])
def test_a_far_state_gets_the_fallback_in_any_unit(precision, unit, tmp_path):
    """The region's reach over the state's distance is too small for the type."""
    certificate = certified(DIAMOND, [0, 1, 1, 1, 1], units=unit)
    controller = compiled(certificate, tmp_path, precision)
    rays = ring(37) / np.abs(ring(37)).sum(axis=1, keepdims=True)
    inputs = controller(rays * np.finfo(controller.dtype).max)[1]
    border = rays * unit * certificate.level
    assert np.abs(inputs - certificate.controller(border)).max() < ACCURACY[precision]


@pytest.mark.parametrize(("lower", "upper", "held"), [(0.7, 1, 0.7), (0, 0.3, 0.3)])
def test_a_constant_input_on_a_limit_that_no_float_holds(lower, upper, held, tmp_path):
    limits = Polytope.box([lower], [upper])
    plant = PWASystem([Mode([[-1]], [[0]])], box(1), limits, set_input=[held])
    mesh = Triangulation([[-1], [0], [1]], [[0, 1], [1, 2]])
    certificate = pwactl.certify(plant, Candidate(mesh, [1, 0, 1], [held] * 3))
    inputs = compiled(certificate, tmp_path, "float")([[0], [0.3], [5], [np.nan]])[1].astype(float)
    assert ((lower <= inputs) & (inputs <= upper)).all() and np.allclose(inputs, held)


def test_status_on_a_region_that_is_not_convex(tmp_path):
    star = fan(ring(40) * np.resize([1, 0.4], 40)[:, None])
    certificate = certified(star, np.arange(41) > 0)
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    assert (
        compiled(certificate, tmp_path)(points)[0] == ~certificate.region.contains(points)
    ).all()


@pytest.mark.parametrize("precision", ACCURACY)
def test_a_state_on_a_border_that_faces_the_set_point_keeps_its_input(precision, tmp_path):
    """The tables of a hook, whose tip is out of sight of the set point. They need no proof."""
    hook = pwactl.Polygon(
        [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, 0.6], [0.4, 0.6], [0.4, 0.3], [-1, 0.3]]
    )
    mesh = mesh_domain(hook, centre=[0, 0], size=0.1)
    values = np.where(mesh.boundary_vertices, 1, np.linalg.norm(mesh.vertices, axis=1) / 2)
    control = mesh.vertices[:, 1:]
    unproven = SimpleNamespace(
        system=PWASystem([Mode(-np.eye(2), [[0], [1]])], box(2), box(1)),
        mesh=mesh,
        level=1.0,
        provenance={},
        candidate=Candidate(mesh, values, control),
        lyapunov=pwactl.CPAFunction(mesh, values),
        controller=pwactl.CPAFunction(mesh, control),
    )
    proven = pwactl.certify(unproven.system, gauge(DIAMOND, np.zeros((5, 1))))
    pwactl.export_c(proven, tmp_path, precision=precision)  # for its header
    code = StaticCode.of(unproven, None, PRECISIONS[precision])
    (tmp_path / "controller.c").write_text(code.source("controller"))
    border = np.column_stack([np.linspace(-0.7, 0.2, 50), np.full(50, 0.6)])
    assert np.allclose(NativeController(tmp_path, 1, precision)(border)[1], 0.6)


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("thickness", [1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize("sides", [4, 9])
def test_inside_only_within_rounding_where_v_ends_in_a_cliff(sides, thickness, precision, tmp_path):
    """V is 0.5 on a regular polygon, and 1 on another that is larger by ``thickness``."""
    inner, outer = 1 + np.arange(sides), 1 + sides + np.arange(sides)
    after, beyond = np.roll(inner, -1), np.roll(outer, -1)
    simplices = [np.c_[0 * inner, inner, after], np.c_[inner, after, outer]]
    mesh = Triangulation(
        np.vstack([[0, 0], ring(sides), ring(sides, radius=1 + thickness)]),
        np.vstack([*simplices, np.c_[after, outer, beyond]]),
    )
    certificate = certified(mesh, np.repeat([0, 0.5, 1], [1, sides, sides]))
    controller = compiled(certificate, tmp_path, precision)
    normals = (ring(sides) + np.roll(ring(sides), 1, axis=0)) / (1 + np.cos(2 * np.pi / sides))
    border = ring(720) / (ring(720) @ normals.T).max(axis=1, keepdims=True)
    gaps = np.geomspace(16 * np.finfo(controller.dtype).eps, 0.03, 60)[:, None, None]
    assert (controller((border * (1 + thickness + gaps)).reshape(-1, 2))[0] == 1).all()
    assert (controller((border * (1 - gaps)).reshape(-1, 2))[0] == 0).all()


@pytest.mark.parametrize("precision", ACCURACY)
def test_an_answer_does_not_depend_on_earlier_calls(precision, tmp_path):
    controller = compiled(design(2), tmp_path, precision)
    points = points_in(design(2).mesh, 2000)
    for forward, backward in zip(controller(points), controller(points[::-1]), strict=True):
        assert (forward == backward[::-1]).all()


def test_a_large_fan_is_searched_and_not_scanned(tmp_path):
    certificate = certified(fan(ring(2048)), np.arange(2049) > 0)
    assert pwactl.export_c(certificate, tmp_path).operations < 200
    points = ring(999) * np.geomspace(1e-200, 0.9, 999)[:, None]
    inputs = NativeController(tmp_path, 2)(points)[1]
    assert np.allclose(inputs[:, 0], certificate.controller(points)[:, 0], rtol=1e-8, atol=0)


TWO_LOOKUPS = """
#include <stdio.h>
int main(void)
{
    const real offset[] = {0.25, -0.125};
    real u[6];
    int i, places = narrow_look_up(offset, u) + wide_look_up(offset, u + 2);
    for (i = 0; i < 6; i++) printf("%.17g ", u[i]);
    return places != 2;
}
"""


def test_one_source_holds_lookups_of_different_meshes_and_widths(tmp_path):
    real, sections, expected = PRECISIONS["double"], [], []
    for name, sides, factors in ("narrow", 5, [1]), ("wide", 9, [0.5, 1]):
        certificate = certified(fan(ring(sides)), np.arange(sides + 1) > 0)
        parts = [[0, 5] + part * (certificate.controller.values - [0, 5]) for part in factors]
        table = replace(control_table(certificate), columns=np.hstack(parts))
        tables = build_tables(table, real)
        sections.append(lookup_source(name, tables, real))
        expected += [pwactl.CPAFunction(certificate.mesh, part)([0.25, -0.125]) for part in parts]
    opening = storage("two", tables.arrays, "two", real), filled("arithmetic.c", real, is_proven=0)
    (tmp_path / "two.c").write_text("\n".join([*opening, *sections, TWO_LOOKUPS]))
    printed = build_and_run(tmp_path, "-Wno-unused-function", "two.c").stdout.split()
    assert np.array(printed, float) == pytest.approx(np.ravel(expected), abs=1e-12)


FUZZ = """
#include <math.h>
#include <stdlib.h>
#include "controller.c"
int main(void)
{
    const real odd[] = {0, 1, -1, (real)1e-38, (real)3e38, (real)-3e38, NAN, INFINITY};
    size_t bytes = BYTES;
    for (int k = 0; k < 3000; k++) {
        real x[CONTROLLER_STATES], u[CONTROLLER_INPUTS];
        for (int i = 0; i < CONTROLLER_STATES; i++) {
            x[i] = set_point[i] + law_far_away[i] * (real)(rand() % 2001 - 1000) / 1800;
            if (rand() % 9 == 0) x[i] = odd[rand() % 8];
        }
        controller_eval(x, u);
        if (!(u[0] >= -1 && u[0] <= 1 && u[1] >= 4 && u[1] <= 6)) return 1;
    }
    return bytes != CONTROLLER_TABLE_BYTES || controller_self_test();
}
"""


@pytest.mark.parametrize(
    ("n", "precision"), [(1, "double"), (2, "float"), (3, "double"), (4, "float")]
)
def test_sanitizers_test_vectors_and_stated_bytes(n, precision, tmp_path):
    source = pwactl.export_c(design(n), tmp_path, precision=precision).files[1].read_text()
    tables = re.findall(r"TABLE \w+ (\w+)\[", source)
    sizes = " + ".join(f"sizeof {name}" for name in tables)
    (tmp_path / "fuzz.c").write_text(FUZZ.replace("= BYTES", f"= {sizes}"))
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wdouble-promotion"]
    assert not build_and_run(tmp_path, *flags, "fuzz.c", "controller_test.c").stderr


def test_the_test_vectors_notice_another_controller(tmp_path):
    pwactl.export_c(certified(DIAMOND, [0, 1, 1, 1, 1]), tmp_path / "a")
    pwactl.export_c(certified(fan(ring(9)), np.arange(10) > 0), tmp_path / "b")
    flags = ["-DCONTROLLER_TEST_MAIN", "a/controller_test.c"]
    assert build_and_run(tmp_path, *flags, "a/controller.c").stdout.startswith("0 of")
    with pytest.raises(subprocess.CalledProcessError, match="program'\\]"):
        build_and_run(tmp_path, *flags, "b/controller.c")


@pytest.mark.parametrize("name", ["*/ evil(); /*", "*??/\n/ evil();\\\n#error é $prefix"])
def test_hostile_names_and_two_controllers_in_one_program(name, tmp_path):
    hostile = certified(DIAMOND, [0, 1, 1, 1, 1], name=name, state_names=["*/ a", "b /*"])
    pwactl.export_c(hostile, tmp_path, prefix="left", precision="float")
    pwactl.export_c(design(1), tmp_path, prefix="right")
    (tmp_path / "main.c").write_text(
        '#include "left.h"\n#include "right.h"\n'
        "int main(void) { return left_self_test() + right_self_test(); }\n"
    )
    build_and_run(tmp_path, *(path.name for path in tmp_path.glob("*.c")))
    code = subprocess.run(["gcc", "-std=c99", "-E", "left.c"], cwd=tmp_path, capture_output=True)
    assert b"left_eval" in code.stdout
    assert b"evil" not in code.stdout


def test_names_in_any_script_stay_readable_and_distinct(tmp_path):
    plant = PWASystem(
        [Mode([["-δ"]], [["β"]])],
        box(1),
        box(1),
        parameters={"δ": "1 +- 10%", "β": "0.1 +- 20%"},
        loop={"sample_time": 0.01},
        name="a\u202eb <U+202E> */",
        state_names=["速度"],
        input_units=["N*m"],
        time_unit="µs",
    )
    mesh = Triangulation([[-1], [0], [1]], [[0, 1], [1, 2]])
    certificate = pwactl.certify(plant, Candidate(mesh, [1, 0, 1], [0.1, 0, -0.1]))
    header = pwactl.export_c(certificate, tmp_path).files[0].read_text("utf-8")
    for text in "0.01 µs", "δ from 0.9", "β from 0.0", "x[0]  速度", "[N*m]":
        assert text in header
    assert "Plant: a<U+202E>b <U+003C>U+202E> <U+002A>/\n" in header
    build_and_run(tmp_path, "-DCONTROLLER_TEST_MAIN", "controller.c", "controller_test.c")


def test_a_nonlinear_plant(tmp_path):
    plant = pwactl.NonlinearSystem(["-x1 + 0.1*sin(x2)", "-x2 + u1"], box(2), box(1))
    certificate = pwactl.certify(plant, gauge(DIAMOND, -DIAMOND.vertices[:, 1:]))
    assert compiled(certificate, tmp_path)([[0.1, 0.25]])[1] == pytest.approx(-0.25)


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="no input"):
        pwactl.export_c(pwactl.certify(contracting(), gauge(DIAMOND)), tmp_path)
    with pytest.raises(InputError, match="got a Candidate"):
        pwactl.export_c(gauge(DIAMOND), tmp_path)
    with pytest.raises(InputError, match="cannot resolve state 1"):
        pwactl.export_c(
            certified(DIAMOND, [0, 1, 1, 1, 1], centre=1e5), tmp_path, precision="float"
        )
    far = 2.0**45
    plant = PWASystem(
        [Mode([[-1]], [[1]], [far])], Polytope.box([far - 2], [far + 2]), box(1), set_point=[far]
    )
    mesh = Triangulation([[far - 1], [far], [far + 1]], [[0, 1], [1, 2]])
    distant = pwactl.certify(plant, Candidate(mesh, [1, 0, 1], np.zeros((3, 1))))
    with pytest.raises(InputError, match=r"a double cannot resolve state 1.*\. Measure it"):
        pwactl.export_c(distant, tmp_path)
    for option, value in [("prefix", "../x"), ("prefix", "a\n"), ("precision", "half")]:
        with pytest.raises(InputError, match=option):
            pwactl.export_c(design(1), tmp_path, **{option: value})
    assert not list(tmp_path.iterdir())


def test_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design(1).save("design.json")
    assert main(["export", "design.json", "--c", "a/b", "-o", "design.npz"]) == 0
    assert "bytes of tables" in capsys.readouterr().out
    header = tmp_path / "a/b/controller.h"
    before = header.read_text()
    assert "int controller_eval(const double *x, double *u);" in before
    (tmp_path / "a/b/controller_test.c").unlink()
    (tmp_path / "a/b/controller_test.c").mkdir()
    for words in (
        "",
        "-o x.csv",
        "-o x.mat --prefix p",
        "--c design.json",
        "--c a/b --precision float",
    ):
        assert main(["export", "design.json", *words.split()]) == 2
    assert header.read_text() == before


@pytest.mark.parametrize(("precision", "warned"), [("float", True), ("double", False)])
def test_the_command_warns_of_a_gain_too_high_for_float(tmp_path, capsys, precision, warned):
    """The input crosses half its range between 0.5 and 0.50002."""
    vertices = [[-1], [0], [0.5], [0.50002], [1]]
    mesh = Triangulation(vertices, [[0, 1], [1, 2], [2, 3], [3, 4]])
    plant = PWASystem([Mode([[-1]], [[1]])], box(1), box(1, 1))
    steep = Candidate(mesh, np.abs(mesh.vertices[:, 0]), -1.0 * (mesh.vertices > 0.5))
    pwactl.certify(plant, steep).save(path := tmp_path / "steep.json")
    assert main(["export", str(path), "--c", str(tmp_path), "--precision", precision]) == 0
    assert ("use double" in capsys.readouterr().out) == warned
