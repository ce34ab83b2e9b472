"""Default certificates at work: a small version of examples/benchmarks/closed_loop.py."""

import pytest
from benchmarks import closed_loop

import pwactl


@pytest.mark.parametrize("name", ["antistable", "two_input"])
@pytest.mark.slow
def test_default_controllers_keep_their_claim_and_min_norm_spends_less(name):
    certificate = pwactl.Synthesizer(pwactl.load_problem(name)).run()
    starts = certificate.region.sample(20)
    cpa, min_norm = (
        pwactl.simulate(certificate, starts, controller=law, tolerance=1e-4)
        for law in (None, pwactl.MinNormController(certificate))
    )
    assert all(closed_loop.keeps_claim(certificate, run) for run in [*cpa, *min_norm])
    assert min_norm.efforts.mean() < cpa.efforts.mean()


@pytest.mark.slow
def test_the_script_finds_the_design_faster_than_lqr(capsys):
    closed_loop.main(["astrom_scalar", "--runs", "4"])
    cells = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert len(cells) == len(closed_loop.HEADING) and cells[2:4] == ["4 of 4"] * 2
    assert float(cells[6]) < 0.8
