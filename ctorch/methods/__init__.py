"""Recipes that combine models, objectives and solvers."""

from ctorch.methods.algebraic import art, sart
from ctorch.methods.alignment import GeometryFit, fit_detector_offset, fit_geometry
from ctorch.methods.alternating import alternating_minimization
from ctorch.methods.backprojection import fbp
from ctorch.methods.calibration import Calibration, calibrate
from ctorch.methods.decomposition import Decomposition, decompose
from ctorch.methods.disc import Disc, fit_disc
from ctorch.methods.emission import distance_to_solution, emission_preconditioner
from ctorch.methods.hessians import gauss_newton_hessian, modified_hessian
from ctorch.methods.levenberg import levenberg_marquardt
from ctorch.methods.linearized import decompose_linearized, kronecker_metric, rank_one_metric
from ctorch.methods.metric import MaterialMetric
from ctorch.methods.noise import Discrepancy, estimate_noise
from ctorch.methods.reconstruction import Choices, Reconstruction
from ctorch.methods.run import Progress
from ctorch.methods.saga import SAGA
from ctorch.methods.surrogates import MLEM, OSEM, SPS, OneStepLate, osem_start
from ctorch.methods.two_step import coupled_method, second_step

__all__ = [
    "MLEM",
    "OSEM",
    "SAGA",
    "SPS",
    "Calibration",
    "Choices",
    "Decomposition",
    "Disc",
    "Discrepancy",
    "GeometryFit",
    "MaterialMetric",
    "OneStepLate",
    "Progress",
    "Reconstruction",
    "alternating_minimization",
    "art",
    "calibrate",
    "coupled_method",
    "decompose",
    "decompose_linearized",
    "distance_to_solution",
    "emission_preconditioner",
    "estimate_noise",
    "fbp",
    "fit_detector_offset",
    "fit_disc",
    "fit_geometry",
    "gauss_newton_hessian",
    "kronecker_metric",
    "levenberg_marquardt",
    "modified_hessian",
    "osem_start",
    "rank_one_metric",
    "sart",
    "second_step",
]
