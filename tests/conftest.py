import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout, with other people's model files that we may not bundle."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "pwatools").exists():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(scope="session")
def second_opinion():
    """A certificate's share by the tests' own checker, which raises if it finds a fault."""
    from second_checker import checked_share

    return lambda certificate: checked_share(certificate.to_dict())


@pytest.fixture
def mat_file(tmp_path):
    """Write variables to a MAT file, and give its path."""
    from scipy.io import savemat

    def save(variables, **options):
        savemat(tmp_path / "plant.mat", variables, **options)
        return tmp_path / "plant.mat"

    return save
