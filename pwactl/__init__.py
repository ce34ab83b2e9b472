"""Controllers for constrained piecewise affine plants, with a proven region of attraction.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": "PwactlError InputError SynthesisError VerificationError",
    "geometry.polytope": "Polytope",
    "geometry.polygon": "Polygon",
    "geometry.triangulation": "Triangulation",
    "geometry.cpa": "CPAFunction",
    "plant.base": "Plant",
    "plant.pwa": "Mode PWASystem",
    "plant.nonlinear": "NonlinearSystem",
    "plant.files": "load_problem example_names",
    "plant.matlab": "load_matlab",
    "proof.candidate": "Candidate",
    "proof.verdict": "Verdict Violation",
    "proof.verifier": "verify",
    "proof.certificate": "ClosedLoopCertificate certify",
    "proof.region": "Region",
    "search.synthesizer": "Synthesizer",
    "search.phases": "Phase",
    "search.initializers": "Initializer LQRInitializer RandomInitializer",
    "search.hull.initializer": "HullInitializer",
    "search.step": "SDPStep",
    "search.costs": "Cost Quadratic ControlEffort LyapunovBound RegionSize",
    "search.constraints": "Constraint LinearRows GainBound RegionFloor",
    "search.refinement": "RefinementPolicy UniformRefinement LocalRefinement FanRefinement",
    "search.laws": "SaturatedGain",
    "search.ellipsoid": "largest_ellipsoid",
    "search.recoverable": "estimate_recoverable",
    "search.polish": "polish",
    "search.checker": "check_part",
    "use.simulation": "simulate Trajectory Trajectories",
    "use.min_norm": "MinNormController",
    "use.sampling": "longest_sample_time SampleTimeEstimate",
    "use.python_control": "plant_io_system controller_io_system",
    "use.terminal": "terminal_ingredients TerminalIngredients",
    "use.c_export": "export_c CExport",
    "use.array_export": "export_arrays",
    "use.study": "Study StudyTable StudyRow smallest_input_limit InputLimit",
    "use.report": "write_report",
    "use.animation": "save_animation",
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'pwactl' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"pwactl.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
