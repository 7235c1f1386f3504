"""Watching a reconstruction: progress, TensorBoard, measures of quality and figures."""

from ctorch.monitor.figures import plot_curves, plot_images, plot_profiles
from ctorch.monitor.metrics import (
    cnr,
    matthews_correlation,
    mse,
    otsu_threshold,
    per_layer,
    psnr,
    relative_error,
    snr,
    ssim,
)

__all__ = [
    "cnr",
    "matthews_correlation",
    "mse",
    "otsu_threshold",
    "per_layer",
    "plot_curves",
    "plot_images",
    "plot_profiles",
    "psnr",
    "relative_error",
    "snr",
    "ssim",
]
