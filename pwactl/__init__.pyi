from .control.controller import Controller, Sample
from .control.min_norm import MinNormController
from .control.safety_filter import SafetyFilter
from .control.static_law import StaticLaw
from .control.tracker import Tracker
from .errors import InputError, PwactlError, Reason, SynthesisError, VerificationError
from .geometry.cpa import CPAFunction
from .geometry.polygon import Polygon
from .geometry.polytope import Polytope
from .geometry.triangulation import Triangulation
from .plant.base import Plant
from .plant.io.files import example_names, load_problem
from .plant.io.matlab import load_matlab
from .plant.kept.states import KeptStates
from .plant.limits import Limits
from .plant.loop import Loop
from .plant.model.mode import Mode
from .plant.nonlinear import NonlinearSystem
from .plant.outputs import Outputs
from .plant.pwa import PWASystem
from .proof.candidate import Candidate
from .proof.certificate import ClosedLoopCertificate, certify
from .proof.filter import FilterCertificate
from .proof.holding import Holding
from .proof.loading import load_certificate
from .proof.observer import Observer
from .proof.region import Region
from .proof.tracker import TrackerCertificate
from .proof.tracking_claim import Move
from .proof.verdict import Verdict, Violation
from .proof.verifier import verify
from .search.convex_step.polish import polish
from .search.convex_step.step import SDPStep
from .search.hulls.initializer import HullInitializer
from .search.methods.grow_region import GrowRegion
from .search.methods.held_region import LowerCostInLoop, PolicyIteration
from .search.methods.initialize import Initialize
from .search.methods.lower_cost import LowerCost
from .search.methods.raise_rate import RaiseRate
from .search.methods.smoothing import SmoothControl
from .search.moving_mesh.refinement import AdaptiveRefinement
from .search.moving_mesh.step import MovingMeshStep
from .search.part import Part
from .search.parts.checker import check_part
from .search.parts.constraints import Constraint, GainBound, LinearRows, RegionFloor
from .search.parts.costs import ControlEffort, Cost, LyapunovBound, Quadratic, RegionSize
from .search.parts.initializers import Initializer, LQRInitializer, RandomInitializer
from .search.parts.laws import SaturatedGain
from .search.parts.quadratic_cost import QuadraticCost
from .search.parts.refinement import (
    FanRefinement,
    LocalRefinement,
    RefinementPolicy,
    UniformRefinement,
)
from .search.phase import Phase
from .search.state import SearchState
from .search.synthesizer import Synthesizer
from .search.task import Task
from .use.animation import save_animation
from .use.array_export import export_arrays
from .use.c_export import CExport, export_c
from .use.ellipsoid import largest_ellipsoid
from .use.python_control import controller_io_system, plant_io_system
from .use.recoverable import estimate_recoverable
from .use.report import write_report
from .use.simulation import Filtering, StepResponse, Trajectories, Trajectory, simulate
from .use.study import InputLimit, Study, StudyRow, StudyTable, smallest_input_limit
from .use.study.margins import Margin, longest_proven_sample_time, widest_tolerance
from .use.terminal import TerminalIngredients, terminal_ingredients

__version__: str
__all__ = [
    "AdaptiveRefinement",
    "CExport",
    "CPAFunction",
    "Candidate",
    "ClosedLoopCertificate",
    "Constraint",
    "ControlEffort",
    "Controller",
    "Cost",
    "FanRefinement",
    "FilterCertificate",
    "Filtering",
    "GainBound",
    "GrowRegion",
    "Holding",
    "HullInitializer",
    "Initialize",
    "Initializer",
    "InputError",
    "InputLimit",
    "KeptStates",
    "LQRInitializer",
    "Limits",
    "LinearRows",
    "LocalRefinement",
    "Loop",
    "LowerCost",
    "LowerCostInLoop",
    "LyapunovBound",
    "Margin",
    "MinNormController",
    "Mode",
    "Move",
    "MovingMeshStep",
    "NonlinearSystem",
    "Observer",
    "Outputs",
    "PWASystem",
    "Part",
    "Phase",
    "Plant",
    "PolicyIteration",
    "Polygon",
    "Polytope",
    "PwactlError",
    "Quadratic",
    "QuadraticCost",
    "RaiseRate",
    "RandomInitializer",
    "Reason",
    "RefinementPolicy",
    "Region",
    "RegionFloor",
    "RegionSize",
    "SDPStep",
    "SafetyFilter",
    "Sample",
    "SaturatedGain",
    "SearchState",
    "SmoothControl",
    "StaticLaw",
    "StepResponse",
    "Study",
    "StudyRow",
    "StudyTable",
    "SynthesisError",
    "Synthesizer",
    "Task",
    "TerminalIngredients",
    "Tracker",
    "TrackerCertificate",
    "Trajectories",
    "Trajectory",
    "Triangulation",
    "UniformRefinement",
    "Verdict",
    "VerificationError",
    "Violation",
    "certify",
    "check_part",
    "controller_io_system",
    "estimate_recoverable",
    "example_names",
    "export_arrays",
    "export_c",
    "largest_ellipsoid",
    "load_certificate",
    "load_matlab",
    "load_problem",
    "longest_proven_sample_time",
    "plant_io_system",
    "polish",
    "save_animation",
    "simulate",
    "smallest_input_limit",
    "terminal_ingredients",
    "verify",
    "widest_tolerance",
    "write_report",
]
