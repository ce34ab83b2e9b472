"""A certificate as plain arrays, for MATLAB and NumPy."""

import io
import json
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from pwactl._atomic import PathLike, replacing
from pwactl.control.of_design import require_design
from pwactl.plant.base import dynamics_of
from pwactl.proof.base import Certificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use._paths import require_suffix

_MAT_HEADER = b"MATLAB 5.0 MAT-file, written by pwactl".ljust(116)  # in place of one with a date


def export_arrays(certificate: Certificate, path: PathLike) -> None:
    """Write a certificate's arrays and its plant.

    Args:
        certificate: The design. A filter adds ``lower``, ``upper``, ``state_error``, and the fields
            of any observer, such as ``observer_gain``. Its ``control`` is its anchor. A tracker
            adds to its filter's the fields of its law, such as ``tracker_gain``, and ``accuracy``.
        path: A ``.mat`` file, where ``simplices`` and ``modes`` count from 1, or a ``.npz`` file,
            where they count from 0. The array ``index_base`` says which.
    """
    require_design(certificate)
    require_array_file(path)
    file = io.BytesIO()
    if Path(path).suffix.lower() == ".mat":
        savemat(file, _for_matlab(_arrays(certificate)), do_compression=True, oned_as="column")
        file.seek(0)
        file.write(_MAT_HEADER)
    else:
        np.savez_compressed(file, **_arrays(certificate))
    with replacing(path) as scratch:
        scratch.write_bytes(file.getvalue())


def require_array_file(path: PathLike) -> None:
    """Refuse a path that ``export_arrays`` could not write."""
    require_suffix(path, ".mat", ".npz")


def _arrays(certificate: Certificate) -> dict[str, Any]:
    system, claim = certificate.system, certificate.candidate
    arrays = {
        "vertices": certificate.mesh.vertices,
        "simplices": certificate.mesh.simplices,
        "modes": certificate.modes,
        "index_base": 0,
        "lyapunov": certificate.lyapunov.values,
        "control": claim.control,
        "decay_rate": claim.decay_rate,
        "level": certificate.level,
        "set_point": system.set_point,
        "set_input": system.set_input,
        "system": json.dumps(system.to_dict()),
    }
    of_a_loop = {
        "target_level": claim.target_level,
        "outer_level": claim.outer_level,
        "band": claim.band,
        "noise_share": None if claim.band is None else claim.noise_share,
    }
    arrays |= {name: value for name, value in of_a_loop.items() if value is not None}
    arrays |= _of_kind(certificate)
    if dynamics_of(system).is_affine:  # x' = A x + B u + e, read off at x = 0 and u = 0
        origin = np.zeros(system.n_states), np.zeros(system.n_inputs)
        modes = np.arange(len(system.regions))
        arrays["A"], arrays["B"] = system.jacobians(*origin, modes)
        arrays["e"] = system.velocity(*origin, modes)
    return arrays


@singledispatch
def _of_kind(certificate: Certificate) -> dict[str, Any]:
    return {}


@_of_kind.register
def _of_filter(certificate: FilterCertificate) -> dict[str, Any]:
    arrays = {"lower": certificate.lower.values, "upper": certificate.upper.values}
    observer = certificate.observer.to_dict() if certificate.observer else {}
    return arrays | _prefixed("observer", observer) | {"state_error": certificate.state_error}


@_of_kind.register
def _of_tracker(certificate: TrackerCertificate) -> dict[str, Any]:
    law, commands = certificate.law.to_dict(), certificate.system.commands
    arrays = _of_kind(certificate.filter) | _prefixed("tracker_observer", law.pop("observer"))
    arrays |= {"commanded": commands.matrix, "command_range": np.c_[commands.lower, commands.upper]}
    return arrays | _prefixed("tracker", law) | {"accuracy": certificate.holding.accuracy}


def _prefixed(prefix: str, tables: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{name}": np.array(values) for name, values in tables.items()}


def _for_matlab(arrays: dict[str, Any]) -> dict[str, Any]:
    """Indices as doubles from 1, and the mode as the last axis, as in ``A(:, :, k)``."""
    indices = {name: arrays[name] + 1.0 for name in ("simplices", "modes", "index_base")}
    pages = {name: np.moveaxis(arrays[name], 0, -1) for name in "ABe" if name in arrays}
    return arrays | indices | pages
