"""Materials, spectra, detectors, forward models and noise."""

from ctorch.physics.detectors import counting_response, integrating_response
from ctorch.physics.emission import EmissionModel
from ctorch.physics.materials import Material, attenuation_table, material
from ctorch.physics.model import ForwardModel
from ctorch.physics.noise import gaussian_noise, poisson_noise
from ctorch.physics.polyenergetic import PolyenergeticModel
from ctorch.physics.scans import merge_scans
from ctorch.physics.spectrum import Spectrum, common_energies
from ctorch.physics.units import concentration, hounsfield, monoenergetic

__all__ = [
    "EmissionModel",
    "ForwardModel",
    "Material",
    "PolyenergeticModel",
    "Spectrum",
    "attenuation_table",
    "common_energies",
    "concentration",
    "counting_response",
    "gaussian_noise",
    "hounsfield",
    "integrating_response",
    "material",
    "merge_scans",
    "monoenergetic",
    "poisson_noise",
]
