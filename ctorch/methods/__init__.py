"""Recipes that combine models, objectives and solvers."""

from ctorch.methods.algebraic import art, sart
from ctorch.methods.alignment import GeometryFit, fit_detector_offset, fit_geometry
from ctorch.methods.backprojection import fbp
from ctorch.methods.calibration import Calibration, calibrate
from ctorch.methods.decomposition import Decomposition, decompose
from ctorch.methods.disc import Disc, fit_disc
from ctorch.methods.hessians import gauss_newton_hessian, modified_hessian
from ctorch.methods.linearized import decompose_linearized, kronecker_metric, rank_one_metric
from ctorch.methods.metric import MaterialMetric
from ctorch.methods.noise import Discrepancy, estimate_noise
from ctorch.methods.reconstruction import Choices, Reconstruction
from ctorch.methods.run import Progress

__all__ = [
    "Calibration",
    "Choices",
    "Decomposition",
    "Disc",
    "Discrepancy",
    "GeometryFit",
    "MaterialMetric",
    "Progress",
    "Reconstruction",
    "art",
    "calibrate",
    "decompose",
    "decompose_linearized",
    "estimate_noise",
    "fbp",
    "fit_detector_offset",
    "fit_disc",
    "fit_geometry",
    "gauss_newton_hessian",
    "kronecker_metric",
    "modified_hessian",
    "rank_one_metric",
    "sart",
]
