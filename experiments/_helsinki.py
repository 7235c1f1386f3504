"""The measured acrylic discs of the Helsinki Tomography Challenge 2022.

Meaney, Silva de Moura and Siltanen, doi:10.5281/zenodo.6984868, CC BY 4.0.
"""

import torch
from scipy.io import loadmat

import _study
from ctorch import io, methods

CREDIT = "Data: Helsinki Tomography Challenge 2022 (Meaney, Silva de Moura, Siltanen), CC BY 4.0"


def read(name):
    return io.read_scan(_study.public_data(f"htc2022/htc2022_{name}_full.mat"))


def segmentation(name):
    """The published mask of acrylic, turned so that y rises with the row."""
    file = _study.public_data(f"htc2022/htc2022_{name}_full_recon_fbp_seg.mat")
    return torch.from_numpy(loadmat(file)["reconFullFbpSeg"] != 0).flip(0)


def calibration():
    """The scanner's calibration, from the solid disc alone."""
    scan = read("solid_disc")
    thickness = methods.fit_disc(scan.geometry, scan.line_integrals()).thickness(scan.geometry)
    spectrum = scan.tube.spectrum()
    return methods.calibrate(thickness, scan.transmission(), "pmma", spectrum, kvp=scan.tube.kvp)


def distance(grid, disc):
    """Of each voxel from the disc's centre, in mm."""
    y, x = grid.axes()
    return torch.hypot(y[:, None] - disc.center[0], x - disc.center[1])
