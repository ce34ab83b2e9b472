"""Each use of a certificate says what the proof covers, or refuses what it does not."""

import re

import numpy as np
import pytest
from loop_designs import diamond, mass_in_wind, uncertain_nonlinear
from matplotlib.figure import Figure
from proof_designs import box

import pwactl
from pwactl import InputError, Mode, PWASystem
from pwactl.use import markup
from pwactl.use.cli import main
from pwactl.use.summary import summary


def test_the_summary_gives_the_loop_the_ranges_and_the_target():
    certificate = mass_in_wind()
    lines = dict(summary(certificate))
    assert lines["loop"] == (
        "sample time up to 0.02 s, delay up to 0.01 s, measurement error up to 0.002 m in position "
        "and 0.002 m/s in speed, input error up to 0.005 N in u1"
    )
    assert lines["ranges"] == "mass from 0.95 to 1.05, wind from -0.02 to 0.02"
    # The target is a circle's inscribed polygon in the states (x1, x1 + x2).
    form = r"position from (\S+) to (\S+) m, speed from (\S+) to (\S+) m/s"
    ends = np.array(re.fullmatch(form, lines["target set"]).groups(), float).reshape(2, 2)
    excess = ends / (certificate.target_level * np.outer(np.sqrt([1, 2]), [-1, 1])) - 1
    assert (excess >= 0).all() and (excess < 1e-3).all()
    time = certificate.shells.time_between(certificate.level, certificate.target_level)
    assert float(lines["time to target"].split()[2]) == pytest.approx(time, rel=1e-3)
    assert "nominal" in lines["ellipsoid"] and not {"margin", "settling time"} & lines.keys()


def lopsided():
    """x' = 5 - x + d, with |d| <= 0.1. V is x - 5 above 5, and a quarter as steep below."""
    modes, domain = [Mode([[-1]], e=["5 + d"])], pwactl.Polytope.box([0], [6.5])
    plant = PWASystem(modes, domain, parameters={"d": "0 +- 0.1"}, set_point=[5])
    mesh = pwactl.Triangulation([[1], [5], [6]], [[0, 1], [1, 2]])
    design = pwactl.Candidate(mesh, [1, 0, 1], np.zeros((3, 0)), level=1, target_level=0.5)
    return pwactl.certify(plant, design)


def test_a_target_has_its_own_ends_everywhere(tmp_path, capsys):
    certificate = lopsided()
    (lower,), (upper,) = certificate.target.bounds
    assert 3 - 1e-9 < lower <= 3 and 5.5 <= upper < 5.5 + 1e-9
    assert certificate.target.reach == pytest.approx([2])
    assert np.ravel(certificate.region.bounds) == pytest.approx([1, 6])
    assert "target set from [2.999] to [5.501]" in str(certificate)
    certificate.save(tmp_path / "design.json")
    assert main(["verify", str(tmp_path / "design.json")]) == 0
    for text in dict(summary(certificate))["target set"], capsys.readouterr().out:
        assert "x1 from 2.999 to 5.501" in text
    shade = pwactl.simulate(certificate, [2], 0.1).plot(ax=Figure().subplots()).patches[0]
    assert (shade.get_y(), shade.get_height()) == pytest.approx((3, 2.5))


def test_the_ends_of_a_tiny_target_far_from_zero_stay_apart():
    region = lopsided().region
    tiny = pwactl.Region(region.system, region.lyapunov, 1e-9)
    assert "from [4.999999995999] to [5.000000001001]" in repr(tiny)


def test_a_study_gives_the_ends_of_the_target():
    def design():
        return pwactl.Synthesizer(certificate.system, start=certificate, max_steps=1)

    certificate = lopsided()
    table = pwactl.Study(design, [{}]).run(workers=1)
    ends = [table[0].target_lower, table[0].target_upper]
    assert np.ravel(ends) == pytest.approx([3, 5.5], abs=2e-3) and str(ends[0]) in str(table)


def test_an_exact_certificate_says_that_it_has_no_margin(tmp_path, capsys):
    assert dict(summary(diamond()))["margin"].startswith("none")
    diamond().save(tmp_path / "exact.json")
    assert main(["verify", str(tmp_path / "exact.json")]) == 0
    assert "--sample-time" in capsys.readouterr().out


def test_the_commands_run_and_state_the_loop(tmp_path, capsys):
    path = str(tmp_path / "design.json")
    uncertain_nonlinear().save(path)
    assert main(["verify", path]) == 0
    text = capsys.readouterr().out
    assert "target set" in text and "push from -0.04 to 0.04" in text and "margin" not in text

    def last_state(*words):
        assert main(["simulate", path, "--from", "0.06,0", "--until", "1", *words]) == 0
        output = capsys.readouterr()
        assert "was in the target set" in output.err
        assert ("nothing is proven" in output.err) == ("--sample-time" in words)
        return float(output.out.splitlines()[-1].split(",")[1])

    assert last_state("--case", "worst") == pytest.approx(0.05 + 0.01 / np.e, rel=1e-3)
    assert last_state("--case", "nominal", "--sample-time", "0.5") == pytest.approx(0.015)
    assert last_state() == last_state("--case", "random") != last_state("--seed", "1")


def test_synthesize_sets_and_overrides_the_loop(tmp_path, monkeypatch):
    class Stop(Exception):
        pass

    def stop(synthesizer):
        raise Stop(synthesizer._task.system.loop)

    monkeypatch.setattr(pwactl.Synthesizer, "run", stop)
    plant = diamond().system.with_loop(sample_time=0.1, delay=0.2, input_error=0.01)
    plant.save(tmp_path / "plant.json")
    for flag, value in ("--sample-time", 0.05), ("--delay", 0):
        with pytest.raises(Stop) as stopped:
            main(["synthesize", str(tmp_path / "plant.json"), flag, str(value)])
        changed = plant.with_loop(**{flag[2:].replace("-", "_"): value})
        assert stopped.value.args[0] == changed.loop != plant.loop
    with pytest.raises(SystemExit, match="2"):
        main(["synthesize", "double_integrator", "--delay", "-1"])


def test_the_report_and_a_notebook_state_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(markup, "plot", lambda *_, ax, **__: ax)
    pwactl.write_report(uncertain_nonlinear(), tmp_path / "loop.html")
    page, cell = (tmp_path / "loop.html").read_text("utf-8"), uncertain_nonlinear()._repr_html_()
    for words in (
        "push from -0.04 to 0.04",
        "error up to 0.01 in x1",
        "x1 from -0.07",
        "time to target",
    ):
        assert words in page and words in cell
    assert page.count(">holds<") == 7 and "push = 0, from -0.04 to 0.04" in page
    assert not [words for words in ("no margin", "converges", "Step resp") if words in page]


def test_plots_draw_the_target_and_call_a_bound_certified_only_if_it_is():
    certificate, axes = mass_in_wind(), iter(Figure().subplots(4))

    def labelled(ax):
        return {line.get_label(): line.get_xydata() for line in ax.lines}

    ax = certificate.plot(ax=next(axes))
    outline = labelled(ax)["target set"]
    outline = outline[np.isfinite(outline[:, 0])]
    assert certificate.lyapunov(outline) == pytest.approx(certificate.target_level)
    title = " ".join(ax.get_legend().get_title().get_text().split())
    assert all(words in title for words in ("delay up to 0.01 s", "mass from", "from -0.12"))

    run = pwactl.simulate(certificate, [0.12, 0.01], 0.1)
    shade = run.plot(ax=next(axes), component="speed").patches[0]
    assert shade.get_height() == pytest.approx(2 * certificate.target.reach[1])
    assert {"certified bound", "target level"} <= labelled(
        run.plot("lyapunov", ax=next(axes))
    ).keys()
    slower = pwactl.simulate(certificate, [0.5, 0], 0.1, sample_time=0.1)
    assert "certified bound" not in labelled(slower.plot("lyapunov", ax=next(axes)))


def test_violations_of_the_loops_conditions_are_drawn():
    certificate = mass_in_wind()
    verdict = certificate.verify(certificate.system.with_loop(delay=1, measurement_error=0.1))
    labels = " ".join(verdict.plot(ax=Figure().subplots()).get_legend_handles_labels()[1])
    assert "condition 6" in labels and "condition 7" in labels


def test_the_min_norm_controller_is_refused_with_a_way_out():
    certificate = mass_in_wind()
    with pytest.raises(InputError, match="does not cover a min-norm"):
        pwactl.MinNormController(certificate)
    exact = pwactl.certify(certificate.system.nominal(), certificate.candidate)
    thrifty = pwactl.MinNormController(exact)
    run = pwactl.simulate(exact, [0.5, 0], 0.5, controller=thrifty, tolerance=1e-3)
    assert (run.lyapunov <= exact.shells.bound(run.lyapunov[0], run.times) + 5e-3).all()


def test_terminal_ingredients_stay_between_the_target_and_the_collar():
    certificate = mass_in_wind()
    terminal = pwactl.terminal_ingredients(certificate)
    assert sum(piece.volume for piece in terminal.pieces) == pytest.approx(
        certificate.region.volume
    )
    with pytest.raises(InputError, match="has a target set"):
        terminal.cost_weight(lambda x, u: x @ x)
    with pytest.raises(InputError, match="not above the target level"):
        pwactl.terminal_ingredients(certificate, level=certificate.target_level / 2)


def test_python_control_warns_that_it_gets_the_nominal_plant():
    pytest.importorskip("control")
    with pytest.warns(UserWarning, match="nominal plant"):
        block = pwactl.plant_io_system(mass_in_wind())
    assert block.dynamics(0, [0, 1], [2]) == pytest.approx([1, 2])


def test_the_ellipsoid_and_the_limit_are_the_nominal_plants():
    # x' = x + u with |u| <= 1 can be recovered from |x| < 1.
    modes, loop = [Mode([[1]], [["b"]])], {"sample_time": 0.5}
    plant = PWASystem(modes, box(1), box(1, 1), parameters={"b": "1 +- 0.5"}, loop=loop)
    assert pwactl.largest_ellipsoid(plant).share == pytest.approx(0.5, abs=0.01)
    assert pwactl.estimate_recoverable(plant).share == pytest.approx(0.5, abs=0.01)
