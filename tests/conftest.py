import importlib
import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "check_certificate.py").exists():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    """Import a script of the reference material by name."""

    def load(name):
        sys.path.insert(0, str(shared))
        try:
            return importlib.import_module(name)
        finally:
            sys.path.remove(str(shared))

    return load


@pytest.fixture(scope="session")
def second_opinion(reference):
    """A certificate's share by the independent checker, which raises if it finds a fault."""

    def share(certificate):
        data = certificate.to_dict()
        return reference("check_certificate").certified_share(data["system"], data)

    return share


@pytest.fixture
def mat_file(tmp_path):
    """Write variables to a MAT file, and give its path."""
    from scipy.io import savemat

    def save(variables, **options):
        savemat(tmp_path / "plant.mat", variables, **options)
        return tmp_path / "plant.mat"

    return save
