import math
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from plot_designs import HISTORY, cross_polytope
from proof_designs import DIAMOND, contracting, gauge, grid, layered

import pwactl
from pwactl import InputError
from pwactl.use.plots import require_format, save_figure
from pwactl.use.plots.files import further_slices
from pwactl.use.plots.section import below, crossing
from pwactl.use.plots.view import View

RED = np.array([255, 199, 199])


@pytest.fixture
def ax():
    return Figure(figsize=(5, 5), layout="constrained").add_subplot()


@pytest.fixture(scope="module")
def plane():
    return cross_polytope(provenance={"history": HISTORY})


def pixels(ax, points):
    """The rendered colour at points in the axes' own coordinates."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3].astype(int)


def lines(ax, label):
    return np.vstack(
        [line.get_xydata() for line in ax.lines if line.get_label().lstrip("_") == label]
    )


def area(triangles):
    return np.abs(np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2])).sum() / 2


@pytest.mark.parametrize("n", [3, 4, 5])
@pytest.mark.parametrize("height", [-1, -0.3, 0, 1])
def test_a_slice_covers_a_cube_once_even_along_faces(n, height):
    mesh, slopes = grid(n, 2), np.arange(1.0, n + 1)
    view = View.of(None, mesh, (n - 1, 0), [height] * n)
    cells = view.cells(mesh, mesh.vertices @ slopes)
    assert area(cells) == pytest.approx(4)
    assert cells[..., 2] == pytest.approx(view.lifted(cells[..., :2]) @ slopes)


def test_clipping_and_crossing_agree_with_closed_forms():
    mesh = grid(2, 4)
    triangles = mesh.vertices[mesh.simplices]
    heights = np.abs(triangles).sum(axis=2) - 0.7
    assert area(below(triangles, heights)) == pytest.approx(2 * 0.7**2)
    sides = np.diff(crossing(triangles, heights), axis=1)
    assert np.linalg.norm(sides, axis=2).sum() == pytest.approx(4 * 0.7 * math.sqrt(2))


@pytest.mark.parametrize(
    ("n", "scale", "centre", "through"),
    [
        (2, 1, 0, None),
        (2, [1e-3, 1e4], [50, -3e6], None),
        (3, 1, 0, None),
        (4, 1, 0, [0, 0, 0.1, -0.2]),
    ],
)
def test_the_painted_region_is_the_certified_one(ax, n, scale, centre, through):
    certificate = cross_polytope(n, scale=scale, centre=centre)
    certificate.plot(ax=ax, through=through, color="red")
    radius = 0.9 - np.abs(through or 0).sum()
    unit = np.random.default_rng(0).uniform(-0.95, 0.95, (400, 2))
    norms = np.abs(unit).sum(axis=1)
    clear = (np.abs(norms - radius) > 0.04) & (norms > 0.12)
    painted = np.abs(pixels(ax, np.add(centre, np.multiply(scale, unit))) - RED).max(axis=1) < 3
    assert (painted == (norms < radius))[clear].all()


def test_bands_get_lighter_as_v_grows_so_that_they_print_in_grey(ax, plane):
    plane.plot("lyapunov", ax=ax)
    norms = np.arange(0.15, 0.9, 0.1)
    lightness = pixels(ax, np.outer(norms, [0.6, 0.4])) @ [0.3, 0.59, 0.11]
    assert (np.diff(lightness) > 5).all()


def test_a_v_that_stays_low_gets_bands_that_grow_by_ratios(ax):
    mesh = grid(2, 20)
    pwactl.CPAFunction(mesh, np.abs(mesh.vertices).max(axis=1) ** 8).plot(ax=ax)
    colours = pixels(ax, np.outer([0.35, 0.5, 0.7, 0.95], [1, 0.3]))
    assert len(np.unique(colours, axis=0)) == 4


def test_a_constant_gets_one_band(ax):
    pwactl.CPAFunction(DIAMOND, [5] * 5).plot(ax=ax)
    assert ax.child_axes[0].get_yticks() == pytest.approx([4.95, 5.05])


def test_one_state_gives_graphs(ax):
    cross_polytope(1, scale=2).plot("control", ax=ax)
    graph = next(line for line in ax.lines if line.get_transform() == ax.transData).get_xydata()
    x, u = graph[np.isfinite(graph[:, 0])].T
    assert u == pytest.approx(-x / 2)
    assert (x.min(), x.max()) == pytest.approx((-1.8, 1.8))
    assert ax.get_ylabel() == "u1"


def test_switching_surfaces_stop_at_holes_which_are_not_painted(ax):
    pwactl.load_problem("obstacle").plot(ax=ax, flow=False)
    ends = lines(ax, "switching surface")
    ends = {tuple(end) for end in ends[np.isfinite(ends[:, 0])].round(3)}
    assert ends == {(-1, -2), (-1, 0.5), (-1, 1), (-1, 2), (1, -2), (1, 0.75)}
    hole, mode = pixels(ax, [(-1.1, 0.75), (-1.5, -1.5)])
    assert np.ptp(hole) == 0 < np.ptp(mode)
    assert {text.get_text() for text in ax.texts} == {"left", "middle", "right"}


def test_arrows_follow_the_motion_on_badly_scaled_axes(ax):
    cross_polytope(scale=[1e-3, 1e4]).plot(ax=ax, flow=True)
    (arrows,) = ax.collections
    assert len(arrows.X) > 50
    assert (arrows.U * arrows.X + arrows.V * arrows.Y / 1e14 < 0).all()
    assert pytest.approx(arrows.V * arrows.X, abs=1e-9) == arrows.U * arrows.Y


def test_violations_are_marked_in_place(ax):
    trap = pwactl.load_problem("sliding_trap")
    verdict = pwactl.verify(trap, gauge(DIAMOND, decay_rate=1, level=0.9))
    verdict.plot(ax=ax)
    marks = lines(ax, f"condition 5: sliding ({len(verdict.violations)})")
    assert marks.tolist() == [list(violation.point) for violation in verdict.violations]
    assert "refused" in ax.get_title()


def test_a_verdict_on_a_flat_mesh_is_drawn_too(ax):
    mesh = pwactl.Triangulation([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]])
    pwactl.verify(contracting(), gauge(mesh, decay_rate=1, level=0.5)).plot(ax=ax)
    assert any("condition 2" in text.get_text() for text in ax.get_legend().get_texts())


def test_only_a_certificate_is_called_certified(ax, plane):
    plane.candidate.plot("region", ax=ax, system=plane.system)
    plane.region.plot(ax=ax)
    first, second = (line for line in ax.lines if line.get_gid())
    assert (first.get_label(), second.get_label()) == ("V = level (unproven)", "certified region")
    assert first.get_linestyle() != second.get_linestyle()
    labels = [text.get_text() for text in ax.legend().get_texts()]
    assert len(labels) == len(set(labels))


def test_a_slice_that_misses_the_region_says_so(ax):
    cross_polytope(3).plot("lyapunov", ax=ax, through=[0, 0, 0.95])
    assert [text.get_text() for text in ax.texts] == ["the slice misses the region"]
    assert ax.get_title() == "slice at x3 = 0.95"


@pytest.mark.parametrize("kind", ["region", "control", "history"])
def test_names_and_units_reach_the_labels_as_text(ax, kind, tmp_path):
    name = "$\\oops{$ <b>\x00"
    certificate = cross_polytope(
        name=name,
        state_names=["price", "stock"],
        state_units=["$/$", "kg"],
        input_units=["$^$", ""],
        time_unit="$_$",
        provenance={"history": [{"phase": "_$x^$", "decay_rate": 1}]},
    )
    options = {"quantity": "decay_rate"} if kind == "history" else {}
    certificate.plot(kind, ax=ax, **options)
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(tmp_path / "figure.svg")
    texts = {
        text.strip() for text in ElementTree.parse(tmp_path / "figure.svg").getroot().itertext()
    }
    assert (
        texts
        >= {
            "region": {"$\\oops{$ <b>", "price [$/$]", "stock [kg]"},
            "control": {"u1 [$^$]"},
            "history": {"_$x^$", "decay rate [1/$_$]"},
        }[kind]
    )


def test_history_shows_the_recorded_steps(ax, plane):
    plane.plot("history", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.25], [2, 0.405]]


def test_runs_are_drawn_against_limits_and_the_bound(plane):
    run = pwactl.simulate(plane, [0.5, -0.25], 3)
    states, inputs, decay, phase = Figure().subplots(4)
    t, x = lines(run.plot(ax=states), "x2").T
    assert x == pytest.approx(-0.25 * np.exp(-t), abs=1e-3)
    assert set(lines(run.plot("inputs", ax=inputs, component="u1"), "limit")[:, 1]) == {-1, 1}
    t, bound = lines(run.plot("lyapunov", ax=decay), "certified bound").T
    assert bound == pytest.approx(0.75 * np.exp(-t), rel=1e-5)  # The claimed rate is only 0.5.
    assert np.array_equal(lines(run.plot("phase", ax=phase), "run"), run.states)


@pytest.mark.parametrize(("scale", "label"), [([1, 2], "x1 [m]"), ([1, 100], "x1")])
def test_a_rescaled_signal_is_named_without_its_unit(ax, scale, label):
    plant = cross_polytope(scale=scale).system.replace(state_units=["m", "K"])
    run = pwactl.simulate(plant, [0.1, 0], 0.1, controller=lambda x: plant.set_input)
    assert run.plot(ax=ax).lines[0].get_label() == label


def test_unlike_states_are_rescaled_and_held_inputs_are_steps():
    certificate = cross_polytope(scale=[1e-3, 1e4], centre=[1, 0])
    runs = pwactl.simulate(certificate, [[1.0005, 0], [1, -5e3]], 1, sample_time=0.25)
    states, inputs = Figure().subplots(2)
    assert lines(runs.plot(ax=states), "x1")[0] == pytest.approx([0, 0.5])
    runs.plot("inputs", ax=inputs, component=0)
    assert [line.get_label() for line in inputs.lines[:2]] == ["run 1", "run 2"]
    assert inputs.lines[0].get_drawstyle() == "steps-post"


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("lyapunow", {}, "did you mean 'lyapunov'"),
        ("region", {"colour": "red"}, "did you mean 'color'"),
        ("region", {"color": "nice"}, "color"),
        ("region", {"system": None}, "unknown option 'system'"),
        ("region", {"flow": "no"}, "flow: expected True or False"),
        ("mesh", {"states": (0, 0)}, "two different"),
        ("mesh", {"states": ("x1", "speed")}, "states: expected one of"),
        ("mesh", {"states": [0, [1]]}, "states: expected one of"),
        ("mesh", {"through": [0, 0]}, "no slice"),
        ("mesh", {"states": 0, "through": [0]}, "2 numbers"),
        ("mesh", {"states": 0, "through": [0, 7]}, "through: x2 = 7 is outside"),
        ("control", {"component": 2}, "component"),
        ("history", {"quantity": "cost"}, "records no cost"),
        ("history", {"quantity": "area"}, "quantity"),
        ("region", {"ax": "left"}, "ax"),
    ],
)
def test_mistakes_are_refused_and_leave_no_figure(plane, kind, options, message):
    before = pyplot.get_fignums()
    with pytest.raises(InputError, match=message):
        plane.plot(kind, **options)
    assert pyplot.get_fignums() == before


def test_kinds_that_do_not_apply_are_refused(ax, plane):
    with pytest.raises(InputError, match="no input"):
        gauge(DIAMOND).plot("control", ax=ax)
    with pytest.raises(InputError, match="no level"):
        gauge(DIAMOND).plot("region", ax=ax)
    with pytest.raises(InputError, match="2 states"):
        DIAMOND.plot(ax=ax, system=contracting(3))
    with pytest.raises(InputError, match="inputs"):
        gauge(DIAMOND, level=1).plot("region", ax=ax, system=plane.system, flow=True)


def test_plotting_changes_no_setting(plane):
    pyplot.close(pyplot.figure())
    before = mpl.rcParams.copy()
    pyplot.close(plane.plot("lyapunov").figure)
    assert mpl.rcParams == before


@pytest.mark.parametrize("count", range(1, 7))
def test_the_slices_show_every_state(count):
    pairs = further_slices(count)
    assert {0, 1}.union(*pairs) == set(range(max(count, 2)))
    assert len({(0, 1), *pairs}) == 1 + len(pairs)


@pytest.mark.parametrize("n", [1, 3])
def test_a_figure_is_saved(n, tmp_path):
    save_figure(cross_polytope(n), tmp_path / "figure.PNG")
    assert len(Image.open(tmp_path / "figure.PNG").getcolors(10**6)) > 100


@pytest.mark.slow
def test_a_large_mesh_makes_a_small_vector_file(tmp_path):
    certificate = pwactl.certify(contracting(), layered(2, 7000))
    assert len(certificate.mesh.simplices) > 20_000
    save_figure(certificate, tmp_path / "figure.pdf")
    assert 10_000 < (tmp_path / "figure.pdf").stat().st_size < 1_500_000


@pytest.mark.parametrize("name", ["figure", "figure.txt", "missing/figure.png"])
def test_a_bad_name_is_refused(name, tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        require_format(tmp_path / name)


@pytest.mark.slow
def test_saving_needs_no_display_and_no_pyplot(plane, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "TkAgg")
    plane.save(tmp_path / "design.json")
    script = (
        "import sys, pwactl; from pwactl.use.plots import save_figure;"
        "save_figure(pwactl.ClosedLoopCertificate.load('design.json'), 'figure.svg');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert ElementTree.parse(tmp_path / "figure.svg").getroot().tag.endswith("svg")
