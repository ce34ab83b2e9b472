import re

import numpy as np
import pytest
import shapely

import pwactl


def cells(text, label):
    """The cells after ``label`` in the first row of a Markdown table that starts with it."""
    line = next(line for line in text.splitlines() if line.startswith(f"| {label}"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


@pytest.mark.slow
def test_paper_study(tmp_path):
    pytest.importorskip("ppopt")
    import paper_study

    text = paper_study.main(tmp_path, quick=True)
    assert (tmp_path / "tables.md").read_text() == text
    assert (tmp_path / "case1.png").stat().st_size > 10_000
    assert cells(text, "explicit MPC, N = 1")[1] == "0.247"
    assert float(cells(text, "LMI ellipsoid")[1]) == pytest.approx(0.363, abs=0.002)
    assert float(cells(text, "the paper's weights")[1]) < 1
    share = float(cells(text, "default method")[1])
    assert 0.6 < share < 0.935
    assert float(cells(text, "region's area")[-1]) == pytest.approx(share / 0.2467, abs=0.02)


def test_settling_is_to_a_distance_of_one_hundredth():
    from baselines.settling import Design, grid_of_starts, ratio_of_means, settling_times

    box = pwactl.Polytope.box
    integrators = pwactl.Mode(np.zeros((2, 2)), np.eye(2))
    system = pwactl.PWASystem([integrators], box([-2, -2], [2, 2]), box([-9, -9], [9, 9]))
    starts = grid_of_starts(system, 2)
    assert starts.tolist() == [[-1, -1], [1, -1], [-1, 1], [1, 1]]
    slow = settling_times(system, Design("", 0, shapely.box(0, -2, 2, 2), lambda x: -x), starts)
    fast = settling_times(system, Design("", 0, shapely.box(-2, 0, 2, 2), lambda x: -4 * x), starts)
    expected = np.log(100 * np.sqrt(2))
    assert slow == pytest.approx([np.nan, expected, np.nan, expected], rel=1e-3, nan_ok=True)
    assert ratio_of_means(fast, slow) == pytest.approx(0.25, rel=1e-3)


@pytest.mark.slow
def test_design_study(tmp_path, monkeypatch, capsys):
    import design_study

    monkeypatch.setattr(design_study, "LIMITS", (1,))
    monkeypatch.setattr(design_study, "RATES", (0.05,))
    monkeypatch.setattr(design_study, "TOLERANCE", 3)
    design_study.main(tmp_path)
    output = capsys.readouterr().out
    assert "certified" in output and (tmp_path / "decay_rate.png").exists()
    assert 0.32 < float(re.search(r"an input of ([\d.]+)", output)[1]) <= 1


@pytest.mark.slow
def test_benchmark(monkeypatch, capsys):
    """The form of its tables. Its times are nobody's to assert."""
    import benchmark
    from benchmarks import scaling

    monkeypatch.setattr(pwactl, "example_names", lambda: ["astrom_scalar"])
    monkeypatch.setattr(scaling, "COUNTS", (150, 400))
    benchmark.main(["checker", "scaling", "plants"])
    output = capsys.readouterr().out
    assert cells(output, "exact verification")[0].startswith("skipped")
    counts = re.search(r"verification, (\d+) simplices against (\d+)", output).groups()
    assert list(map(int, counts)) == pytest.approx([400, 150], rel=0.15)
    assert 0.465 < float(cells(output, "astrom_scalar")[5]) <= 0.5
    with pytest.raises(SystemExit):
        benchmark.main(["no-such-section"])


def test_the_benchmarks_plants_are_what_they_are_called():
    from benchmarks import filters, loops, unseen

    assert loops.FILES and not any(pwactl.load_problem(one).is_exact for one in loops.FILES)
    assert {pwactl.load_problem(one).n_states for one in filters.FILES} == set(filters.MAX_BYTES)
    for n, kind, seed in unseen.MEMBERS:
        plant = unseen.plant(n, kind, seed)
        assert (plant.n_states, plant.n_inputs) == (n, 1 + (kind == "two inputs"))
        assert plant.is_continuous and len(plant.regions) == (1 if kind == "nonlinear" else 3)
    summary = list(unseen.with_summary([["a", 0.5, 3], ["b", 0.9, 1], ["c", 0.2, 2]]))[3:]
    assert [(row[0], *row[-2:]) for row in summary] == [("median", 0.5, 2), ("worst", 0.2, 1)]
