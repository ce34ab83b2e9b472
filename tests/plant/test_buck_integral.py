import buck_integral
import pytest


@pytest.mark.slow
def test_integral_action_removes_the_offset_after_a_load_step(tmp_path):
    offsets = buck_integral.main(tmp_path)
    assert abs(offsets["plain"]) > 0.05
    assert abs(offsets["integral action"]) < 1e-3
    assert (tmp_path / "buck_integral.png").read_bytes().startswith(b"\x89PNG")
