"""A wheel holds all that the package needs, outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_wheel_runs_from_a_plant_to_c_and_a_report(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = (
        "import pwactl; print(pwactl.__file__);"
        "design = pwactl.Synthesizer(pwactl.load_problem('astrom_scalar')).run();"
        "pwactl.export_c(design, 'c'); pwactl.write_report(design, 'page.html')"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert Path(where.strip()).is_relative_to(tmp_path)
    assert (tmp_path / "c" / "controller.c").exists() and (tmp_path / "page.html").exists()
