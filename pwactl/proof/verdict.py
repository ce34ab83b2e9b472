"""What the verifier finds."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from pwactl._display import Displayable
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate


@dataclass(frozen=True)
class Violation:
    """One place where a condition fails.

    Attributes:
        condition: Its number, from 1 to 11.
        message: What is wrong.
        point: Where, in the plant's units.
        vertices: The mesh's vertices that span the simplex, face or vertex at fault.
        simplex: The simplex at fault, or one that has that face. None for a vertex.
    """

    condition: int
    message: str
    point: tuple[float, ...]
    vertices: tuple[int, ...] = ()
    simplex: int | None = None

    def __str__(self) -> str:
        place = ", ".join(f"{coordinate:.6g}" for coordinate in self.point)
        simplex = "" if self.simplex is None else f" in simplex {self.simplex}"
        return f"condition {self.condition} at ({place}){simplex}: {self.message}"


@dataclass(frozen=True, repr=False)
class Verdict(Displayable):
    """The verifier's answer. It is true if the design proves its claim.

    Attributes:
        system: The plant.
        candidate: The design, with the level and the decay rate that were checked.
        violations: Every failure, in the order of the conditions.
        allowances: The share of each allowance that was used. ``"position"`` is for vertices
            outside their mode's region or the domain, and ``"equilibrium"`` for the velocity at
            the set point.
    """

    system: Plant = field(compare=False)
    candidate: Candidate = field(compare=False)
    violations: tuple[Violation, ...]
    allowances: dict[str, float] = field(hash=False)

    @property
    def ok(self) -> bool:
        """Whether all the conditions hold."""
        return not self.violations

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as ``pwactl verify --json`` prints it."""
        violations = [
            asdict(one) | {"point": list(one.point), "vertices": list(one.vertices)}
            for one in self.violations
        ]
        return {
            "ok": self.ok,
            "decay_rate": self.candidate.decay_rate,
            "level": self.candidate.level,
            "target_level": self.candidate.target_level or 0.0,
            "allowances": dict(self.allowances),
            "violations": violations,
        }

    def __str__(self) -> str:
        if self.ok:
            used = ", ".join(f"{name} {share:.2%}" for name, share in self.allowances.items())
            loop = self.system.loop
            many = "seven" if loop.needs_band else "five"
            many = "eight" if loop.has_wait and self.candidate.start is not None else many
            many = many if self.candidate.interval is None else "the filter's"
            return f"valid: all {many} conditions hold exactly (allowances used: {used})"
        counts, lines = Counter(one.condition for one in self.violations), []
        for condition, count in counts.items():
            lines += [str(one) for one in self.violations if one.condition == condition][:3]
            lines += [f"condition {condition}: and {count - 3:,} more"] if count > 3 else []
        heading = f"invalid: {counts.total():,} violation{'s' * (counts.total() > 1)}"
        return "\n  ".join([heading, *lines])

    def __repr__(self) -> str:
        failed = sorted({one.condition for one in self.violations})
        state = f"{len(self.violations):,} violations of conditions {failed}" if failed else "ok"
        return f"<Verdict: {state}>"
