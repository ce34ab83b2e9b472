import json

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, gauge
from scipy.io import loadmat

import pwactl
from pwactl import Mode, Polytope, PWASystem


@pytest.fixture(scope="module")
def certificate():
    modes = [
        Mode([[-1, 0], [0.1 * s, -2]], [[0], [1]], region=Polytope([[s, 0]], [0])) for s in (1, -1)
    ]
    plant = PWASystem(modes, box(2), box(1), name="Ω drive")
    return pwactl.certify(plant, gauge(DIAMOND, -DIAMOND.vertices[:, 1:]))


def test_npz_holds_the_whole_certificate(certificate, tmp_path):
    pwactl.export_arrays(certificate, tmp_path / "design.NPZ")
    with np.load(tmp_path / "design.NPZ", allow_pickle=False) as arrays:
        data = {name: arrays[name].tolist() for name in arrays}
    data["system"] = json.loads(data["system"])
    expected = certificate.to_dict()
    for name in expected.keys() - {"format", "version", "provenance"}:
        assert data[name] == expected[name]


def test_mat_counts_from_one(certificate, tmp_path):
    pwactl.export_arrays(certificate, tmp_path / "design.mat")
    arrays = loadmat(tmp_path / "design.mat")
    assert (arrays["simplices"] - 1 == certificate.mesh.simplices).all()
    assert (arrays["modes"][:, 0] - 1 == certificate.modes).all()
    assert (arrays["A"][:, :, 1] == certificate.system.modes[1].A).all()
    assert arrays["lyapunov"].shape == arrays["control"].shape == (5, 1)
    assert pwactl.load_problem(json.loads(arrays["system"][0])) == certificate.system


def test_a_plant_without_input(tmp_path):
    pwactl.export_arrays(pwactl.certify(contracting(), gauge(DIAMOND)), tmp_path / "design.mat")
    assert loadmat(tmp_path / "design.mat")["control"].size == 0
