import re
import subprocess

import numpy as np
import pytest
from proof_designs import box
from sample_meshes import lifted_hull
from tools import needs

import pwactl
from pwactl import Candidate, InputError, Mode, PWASystem, SynthesisError, Synthesizer
from pwactl._footprint import Footprint, plant_bytes
from pwactl.proof.bounds.precision import FLOAT
from pwactl.use.c_export.static import StaticCode
from pwactl.use.cli import main

needs_gcc = needs("gcc", "size")


class Keep(pwactl.Phase):
    """Leaves the start as it is, so that only the budget changes it."""

    def run(self, task, candidate):
        yield candidate


def stable(n, count, **loop):
    mesh, values = lifted_hull(n, count)
    plant = PWASystem([Mode(-np.eye(n), 0.01 * np.eye(n, 1))], box(n), box(1), loop=loop)
    return plant, Candidate(mesh, values, -0.1 * mesh.vertices[:, 0])


def constant_bytes(folder):
    subprocess.run(["gcc", "-O2", "-c", "controller.c"], cwd=folder, check=True)
    sections = subprocess.check_output(["size", "-A", "controller.o"], cwd=folder, text=True)
    return sum(map(int, re.findall(r"^\.(?:rodata|data)\S* +(\d+)", sections, re.M)))


@pytest.mark.parametrize(("n", "count"), [(2, 20), (2, 300), (3, 30), (4, 10)])
def test_the_formula_counts_the_tables(n, count):
    certificate = pwactl.certify(*stable(n, count))
    code, mesh = StaticCode.of(certificate, None, FLOAT), certificate.mesh
    size = Footprint(n, 1, len(mesh.vertices), len(mesh.simplices))
    search = code.law.search
    if n == 2:
        lookup = size.bytes_with_lists(len(search.lists.slabs), len(search.lists.edges))
    else:
        lookup = size.bytes_with_tree(len(search.planes), len(search.members))
    assert plant_bytes(n, 1, 0) + lookup == code.table_bytes


@needs_gcc
@pytest.mark.slow
def test_the_pendulum_fits_4000_bytes_of_the_compiled_object(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["synthesize", "pendulum_wall", "--max-bytes", "4000", "-o", "design.json"]) == 0
    assert main(["export", "design.json", "--c", ".", "--precision", "float"]) == 0
    assert 3000 < constant_bytes(tmp_path) <= 4000
    assert pwactl.ClosedLoopCertificate.load("design.json").region.share > 0.73


@needs_gcc
def test_the_collar_counts(tmp_path):
    plant, design = stable(2, 40, sample_time=0.01, measurement_error=0.01)
    design = design.replace(level=0.2)  # Its region would fit, but its collar is the whole mesh.
    assert len(pwactl.certify(plant, design).mesh.simplices) == len(design.mesh.simplices)
    found = Synthesizer(plant, method=[Keep()], start=design, max_bytes=3000).run()
    assert found.level == 0.2 and found.candidate.outer_level < 1
    assert pwactl.export_c(found, tmp_path, precision="float").proven is not None
    assert 1500 < constant_bytes(tmp_path) <= 3000


@pytest.mark.slow
def test_a_budget_too_small_names_one_that_does(tmp_path):
    plant = pwactl.load_problem("double_integrator")
    with pytest.raises(InputError, match=r"max_bytes: 100 is too few.* (\d+) bytes") as refusal:
        Synthesizer(plant, max_bytes=100)
    any_table = int(re.findall(r"\d+", str(refusal.value))[-1])
    with pytest.raises(SynthesisError, match="The least max_bytes") as failure:
        Synthesizer(plant, max_bytes=any_table, effort=0.1).run()
    least = int(str(failure.value).split()[-1])
    found = Synthesizer(plant, max_bytes=least, effort=0.1).run()
    assert pwactl.export_c(found, tmp_path, precision="float").table_bytes <= least


@pytest.mark.parametrize("budget", [0, 2.5, "4k", True])
def test_a_budget_is_a_count(budget):
    with pytest.raises(InputError, match="max_bytes: expected a whole number"):
        Synthesizer(pwactl.load_problem("double_integrator"), max_bytes=budget)


@pytest.mark.slow
def test_a_study_sweeps_it(tmp_path):
    words = "study astrom_scalar --max-bytes 450,900 --effort 0.1 --workers 1 -o"
    assert main([*words.split(), str(tmp_path)]) == 0
    table = (tmp_path / "table.csv").read_text()
    assert "max_bytes" in table and table.count("certified") == 2
