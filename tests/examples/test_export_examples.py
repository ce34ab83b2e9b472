import subprocess

import buck_to_c
import mpc_terminal
import numpy as np
import pytest
from benchmarks.native import STRICT
from tools import needs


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


def test_mpc_comes_home_across_the_switching_surface(tmp_path, capsys):
    states, costs = mpc_terminal.main(tmp_path)
    assert "holds the start: False" in capsys.readouterr().out
    assert len(mpc_terminal.PLANT.home_modes) == 2
    assert states[:, 0].min() < 0 < states[:, 0].max()
    assert np.abs(states[-1]).max() < 0.01
    assert np.diff(costs).max() < 1e-3 * costs[0]
