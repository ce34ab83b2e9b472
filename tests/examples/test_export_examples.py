import subprocess

import buck_to_c
import mpc_terminal
import numpy as np
import pytest
from benchmarks import calls, cortex_m4, filters
from benchmarks.native import STRICT
from linear_filters import linear_filter
from tools import needs

import pwactl

needs_emulator = needs("gcc", cortex_m4.COMPILER, cortex_m4.EMULATOR)


@needs("gcc", "size")
@pytest.mark.slow
def test_the_buck_converter_fits_32_kb(tmp_path, second_opinion):
    assert second_opinion(buck_to_c.main(tmp_path)) > 0.8

    def run(*words):
        return subprocess.run(words, cwd=tmp_path, check=True, capture_output=True).stdout

    run(*STRICT, "-Os", "-c", "buck.c")
    assert sum(map(int, run("size", "buck.o").splitlines()[1].split()[:3])) <= 32_000
    run(*STRICT, "-DBUCK_TEST_MAIN", "buck.o", "buck_test.c", "-o", "check")
    assert run("./check").startswith(b"0 of")


@needs_emulator
def test_the_emulator_counts_a_loop_of_known_length(tmp_path):
    """Each pass has two instructions, and the return is one more."""
    (source := tmp_path / "spin.c").write_text(
        '__attribute__((naked)) void spin(int n) { __asm__("1: subs r0, #1; bne 1b; bx lr"); }'
    )
    made = ["spin((int)row[0])", "spin(1)"]
    counts = cortex_m4.instructions([source], "void spin(int);", made, np.array([[1], [7], [500]]))
    assert counts.tolist() == [[3, 3], [15, 3], [1001, 3]]


@needs_emulator
@pytest.mark.slow
def test_the_benchmark_counts_a_controller_s_call_and_a_filter_s(tmp_path):
    certificate = pwactl.Synthesizer(pwactl.load_problem("double_integrator"), effort=0.1).run()
    pwactl.export_c(certificate, tmp_path, precision="float")
    of_filter = filters.step_costs(linear_filter("encoder"))[-1]
    for text in calls.costs(tmp_path, certificate)[0], of_filter:
        typical, worst = map(int, text.replace(",", "").split(";"))
        assert 100 < typical < worst < 2000


def test_mpc_comes_home_across_the_switching_surface(tmp_path, capsys):
    states, costs = mpc_terminal.main(tmp_path)
    assert "holds the start: False" in capsys.readouterr().out
    assert len(mpc_terminal.PLANT.home_modes) == 2
    assert states[:, 0].min() < 0 < states[:, 0].max()
    assert np.abs(states[-1]).max() < 0.01
    assert np.diff(costs).max() < 1e-3 * costs[0]
