"""The certificate file: what it claims, before anything is verified."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Indices, finite_array, positive_number
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.io.files import stored_plant
from pwactl.plant.io.keys import required_entries
from pwactl.plant.io.migration import with_one_reading
from pwactl.plant.io.reading import read_document
from pwactl.plant.io.writing import oldest_format
from pwactl.plant.values import naming, quoted
from pwactl.proof import tracking_claim
from pwactl.proof.candidate import Candidate
from pwactl.proof.filtered_loop import checked_state_error, filtered_plant, known_error
from pwactl.proof.observer import Observer

FORMAT, VERSIONS = "pwactl-certificate", (1, 2, 3)
_REQUIRED = ("system", "vertices", "simplices", "modes", "lyapunov", "decay_rate", "level")
_SINCE_2 = ("target_level", "outer_level", "noise_share", "band")
_OF_FILTER = ("lower", "upper", "state_error", "start_margin", "observer")
_SINCE_3 = ("start", *_OF_FILTER, *tracking_claim.KEYS)
_KEYS = ("format", "version", *_REQUIRED, "control", *_SINCE_2, *_SINCE_3, "provenance")


@dataclass(frozen=True)
class Contents:
    """The content of a certificate file.

    Attributes:
        modes: The mode of each simplex, or None for the one that it oversteps least.
        made_for: The plant that the file stores, if ``system`` is another to judge it against.
        state_error: (n,), the error in the state that a safety filter claims to allow for.
        observer: What estimates the state for a safety filter, if the plant has sensors.
        tracking: What a tracker claims in front of that filter.
        assumptions: Sentences on what the claim of a file from an earlier release takes for
            granted. ``provenance`` lists them too, so that they last when the file is saved again.
    """

    system: Plant
    candidate: Candidate
    modes: Indices | None
    provenance: Mapping[str, Any]
    made_for: Plant | None = field(default=None, kw_only=True)
    assumptions: tuple[str, ...] = ()
    state_error: Floats | None = None
    observer: Observer | None = None
    tracking: tracking_claim.TrackingClaim | None = None

    def __post_init__(self) -> None:
        noted = self.provenance.get("assumptions")
        both = [*(noted if isinstance(noted, list) else [noted]), *self.assumptions]
        if sentences := list(dict.fromkeys(one for one in both if isinstance(one, str))):
            object.__setattr__(self, "assumptions", tuple(sentences))
            object.__setattr__(self, "provenance", {**self.provenance, "assumptions": sentences})

    @property
    def is_filter(self) -> bool:
        """Whether the design is a safety filter, and not a controller."""
        return self.candidate.interval is not None

    @cached_property
    def proven_plant(self) -> Plant:
        """The plant in the loop that the kernel is to judge. It covers the stated one."""
        if not self.is_filter:
            return self.system
        error = known_error(self.system, self.observer)
        if self.state_error is not None:
            error = np.maximum(error, checked_state_error(self.state_error, self.system))
        return filtered_plant(self.system, error)

    def to_dict(self) -> dict[str, Any]:
        """The file's data, in the oldest version that can hold them."""
        candidate = self.candidate
        newer = {
            "target_level": candidate.target_level,
            "outer_level": candidate.outer_level,
            "noise_share": candidate.noise_share,
            "band": None if candidate.band is None else candidate.band.tolist(),
        }
        newer = {key: value for key, value in newer.items() if value}
        newest = {"start": candidate.start, "start_margin": candidate.start_margin}
        if candidate.interval is not None:
            lower, upper = candidate.interval.swapaxes(0, 1)
            newest |= {"lower": lower, "upper": upper, "state_error": self.state_error}
        since_3 = {key: table.tolist() for key, table in newest.items() if table is not None}
        since_3 |= {} if self.observer is None else {"observer": self.observer.to_dict()}
        modes = self.system.modes_of(candidate.mesh) if self.modes is None else self.modes
        return {
            "format": FORMAT,
            "version": max(oldest_format(self.system), 3 if since_3 else 2 if newer else 1),
            "system": self.system.to_dict(),
            "decay_rate": candidate.decay_rate,
            "level": candidate.level,
            "vertices": candidate.mesh.vertices.tolist(),
            "simplices": candidate.mesh.simplices.tolist(),
            "modes": modes.tolist(),
            "lyapunov": candidate.lyapunov.tolist(),
            "control": candidate.control.tolist(),
            **newer,
            **since_3,
            **({} if self.tracking is None else self.tracking.to_dict(self.system)),
            "provenance": self.provenance,
        }

    def to_text(self) -> str:
        """JSON with one key a line, and the shortest digits that give back each double."""
        compact = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
        lines = (f'"{key}":{compact(value)}' for key, value in self.to_dict().items())
        return "{" + ",\n".join(lines) + "}\n"


def read_contents(path: PathLike) -> Contents:
    """What the file at ``path`` holds."""
    data = read_document(path, limits.MAX_CERTIFICATE_BYTES)
    with naming(str(path)):
        return contents_from(data)


def contents_from(data: Any) -> Contents:
    """What a file's data hold. A table of one column may have lost its inner brackets."""
    fields = _fields(data)
    plant, readings = fields["system"], tuple[str, ...]()
    if fields["version"] <= 2:
        plant, readings = with_one_reading(plant)
    with naming("system"):
        system = stored_plant(plant)
    n = system.n_states
    mesh = Triangulation(_table(fields, "vertices", n), _table(fields, "simplices", n + 1))
    modes = _table(fields, "modes", 1)[:, 0]
    if len(modes) != len(mesh.simplices) or not np.isin(modes, range(len(system.regions))).all():
        raise InputError(
            f"modes: expected a whole number from 0 to {len(system.regions) - 1} "
            f"for each of the {len(mesh.simplices):,} simplices"
        )
    if fields["version"] == 1 and oldest_format(system) > 1:  # It made no modes of an abs.
        modes = system.modes_of(mesh).astype(float)
    if not system.n_inputs and finite_array(fields.get("control") or [], "control").size:
        raise InputError("control: is given, but the plant has no input")
    candidate = Candidate(
        mesh,
        _table(fields, "lyapunov", 1),
        _table(fields, "control", system.n_inputs) if system.n_inputs else None,
        decay_rate=positive_number(fields["decay_rate"], "decay_rate"),
        level=positive_number(fields["level"], "level"),
        target_level=_optional(fields, "target_level"),
        outer_level=_optional(fields, "outer_level"),
        noise_share=_optional(fields, "noise_share") or 0.0,
        band=_optional(fields, "band"),
        start=_optional(fields, "start"),
        **_filter_tables(fields, system, len(mesh.vertices)),
    )
    notes = fields.get("provenance") or {}
    notes = notes if isinstance(notes, Mapping) else {"notes": notes}
    error = _optional(fields, "state_error")
    error = None if error is None else checked_state_error(error, system)
    with naming("observer"):
        observer = _optional(fields, "observer")
        observer = None if observer is None else Observer.from_dict(observer)
    tracking = tracking_claim.TrackingClaim.among(fields, system)
    whole = modes.astype(np.intp)
    return Contents(system, candidate, whole, notes, readings, error, observer, tracking)


def _filter_tables(fields: dict[str, Any], system: Plant, count: int) -> dict[str, Any]:
    """What a safety filter's candidate has besides a controller's, at its ``count`` vertices."""
    if not (given := [key for key in _OF_FILTER if _optional(fields, key) is not None]):
        return {}
    ends = []
    for key in "lower", "upper":
        if key not in given:
            raise InputError(f"{key}: is missing, though {given[0]} makes this a safety filter")
        ends.append(_table(fields, key, system.n_inputs))
        if len(ends[-1]) != count:
            raise InputError(f"{key}: expected {count:,} rows, got {len(ends[-1]):,}")
    margin = _table(fields, "start_margin", 1)[:, 0] if "start_margin" in given else None
    return {"interval": np.stack(ends, axis=1), "start_margin": margin}


def _fields(data: Any) -> dict[str, Any]:
    header = {str(key).lower(): data[key] for key in data} if isinstance(data, Mapping) else {}
    if not isinstance(header.get("format"), str) or header["format"] != FORMAT:
        hint = ": it looks like a problem file" if "domain" in header else ""
        raise InputError(f"is not a certificate, whose format is {FORMAT!r}{hint}")
    version = header.get("version")
    if isinstance(version, str):
        raise InputError(f"version: expected a number, got the text {quoted(version)}")
    if type(version) not in (int, float) or version not in VERSIONS:
        raise InputError(f"version: this pwactl reads versions 1 to 3, not {quoted(version)}")
    given = required_entries(data, _REQUIRED, _KEYS)
    return {key: one.tolist() if isinstance(one, np.ndarray) else one for key, one in given.items()}


def _optional(fields: dict[str, Any], key: str) -> Any:
    """The value of a key that may be absent, null or, as MATLAB saves null, an empty list."""
    value = fields.get(key)
    if isinstance(value, bool):
        raise InputError(f"{key}: expected numbers, got {value}")
    return None if isinstance(value, list) and not value else value


def _table(fields: dict[str, Any], key: str, columns: int) -> Floats:
    rows = fields.get(key)
    if not isinstance(rows, list | tuple) or not rows:
        raise InputError(f"{key}: expected a list with entries, got {quoted(rows)}")
    limits.require_at_most(len(rows), limits.MAX_SIMPLICES, f"rows of {key}")
    table = finite_array(rows, key)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape[1:] != (columns,):
        raise InputError(f"{key}: expected rows of {columns}, got shape {table.shape}")
    return table
