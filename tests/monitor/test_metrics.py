import math

import numpy as np
import pytest
import torch
from skimage import filters, metrics

from ctorch import monitor


@pytest.fixture
def pair():
    truth = torch.rand(3, 20, 24, dtype=torch.float64).cumsum(-1) / 4 + 1
    return (truth + 0.2 * torch.randn_like(truth)).numpy(), truth.numpy()


def test_measures_match_scikit_image(pair):
    x, truth = pair
    peak = np.ptp(truth)
    error = metrics.normalized_root_mse(truth, x)
    assert monitor.relative_error(x, truth) == pytest.approx(error)
    assert monitor.snr(x, truth) == pytest.approx(-20 * math.log10(error))
    assert monitor.mse(x, truth) == pytest.approx(metrics.mean_squared_error(truth, x))
    psnr = metrics.peak_signal_noise_ratio(truth, x, data_range=peak)
    assert monitor.psnr(x, truth) == pytest.approx(psnr)
    ssim = metrics.structural_similarity(truth, x, data_range=peak, channel_axis=0)
    assert monitor.ssim(x, truth) == pytest.approx(ssim)
    assert monitor.otsu_threshold(x) == pytest.approx(filters.threshold_otsu(x.ravel()))


def test_a_region_counts_alone(pair):
    x, truth = pair
    region = np.zeros((20, 24), bool)
    region[5:12, 6:15] = True
    x[:, 0, 0] = np.nan
    inner, wider = np.s_[:, 5:12, 6:15], np.s_[:, 2:15, 3:18]
    assert monitor.snr(x, truth, region=region) == pytest.approx(
        monitor.snr(x[inner], truth[inner])
    )
    expected = monitor.ssim(x[wider], truth[wider], data_range=3)
    assert monitor.ssim(x, truth, data_range=3, region=region) == pytest.approx(expected)


def test_per_layer():
    truth = torch.ones(3, 2, 2, dtype=torch.float64)
    x = truth + torch.tensor([1.0, 0.1, 0.01])[:, None, None]
    assert monitor.per_layer(monitor.snr, x, truth) == pytest.approx([0, 20, 40], abs=1e-5)
    found = monitor.per_layer(monitor.mse, x, truth, region=x < 1.5)
    assert found == pytest.approx([math.nan, 1e-2, 1e-4], nan_ok=True)


def test_closed_forms():
    # 6 true and 1 false positives, 3 true and 2 false negatives.
    found, truth = [1] * 7 + [0] * 5, [1] * 6 + [0] * 4 + [1] * 2
    assert monitor.matthews_correlation(found, truth) == pytest.approx(
        16 / math.sqrt(7 * 8 * 4 * 5)
    )
    assert monitor.matthews_correlation([True, True], [True, False]) == 0
    assert monitor.cnr([8, 1, 2, 3], region=[1, 0, 0, 0], background=[0, 1, 1, 1]) == 6
    assert monitor.psnr([0, 1], [0, 1]) == math.inf
    assert monitor.mse(np.uint8([5]), np.uint8([10])) == 25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: monitor.mse(torch.ones(2, 3), torch.ones(3)), r"\(3,\), got \(2, 3\)"),
        (lambda: monitor.mse([1, 2], [1, 2], region=[0, 0]), "at least one voxel"),
        (lambda: monitor.mse([1, 2], [1, 2], region=[1, 1, 1]), "must broadcast"),
        (lambda: monitor.psnr([1, 2], [1, 1]), "give data_range"),
        (lambda: monitor.ssim(torch.eye(5), torch.eye(5)), "7 × 7"),
        (lambda: monitor.matthews_correlation([0.3, 1], [0, 1]), "boolean.*got 0.3"),
        (lambda: monitor.otsu_threshold([0, math.nan]), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
