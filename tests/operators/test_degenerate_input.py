"""The compiled kernels, called below the Python checks with rays that no geometry would allow."""

import numpy as np
import pytest
import torch

from ctorch.operators import backends

ODD = [0, 1, 4, -0.0, 4 - 1e-15, 1e-320, 1e-17, 1e9, 1e15, 1e17, 1e300, np.inf, np.nan]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("odd_values", [ODD, ODD[:8]], ids=["any", "within-reach"])
@pytest.mark.parametrize(("ndim", "axis"), [(2, -1), (2, 0), (3, -1), (3, 0), (3, 1), (3, 2)])
def test_odd_rays_stay_within_their_arrays(compiled_backend, dtype, ndim, axis, odd_values):
    rng = np.random.default_rng(ndim + axis)
    for _ in range(40):
        shape, (views, rows, cols) = rng.integers(1, 20, ndim), rng.integers(1, 12, 3)
        ends = []
        for count in (rows, cols):
            values = rng.uniform(-5, 15, (views, count, 2, ndim))
            odd = rng.choice(odd_values, values.shape) * rng.choice([-1, 1], values.shape)
            values = np.where(rng.random(values.shape) < rng.choice([0.1, 0.9]), odd, values)
            ends.append(torch.from_numpy(values))
        ends[0] *= rng.integers(2)
        x, y = torch.ones(3, *shape, dtype=dtype), torch.ones(3, views, rows, cols, dtype=dtype)
        gradient, spacing = torch.empty(views, rows, cols, 2, ndim).double(), [1.0] * ndim
        forward, adjoint = torch.full_like(y, -7), torch.full_like(x, -7)
        backends.call("project", x, forward, *ends, spacing, axis)
        backends.call("backproject", y, adjoint, *ends, spacing, axis)
        backends.call("ray_gradient", x, y, gradient, *ends, spacing)
        assert not (forward == -7).any() and not (adjoint == -7).any()
        assert forward.isfinite().all() and adjoint.isfinite().all() and gradient.isfinite().all()


@pytest.mark.parametrize(
    "sizes", [(0, 2, 3, 4), (1, 0, 3, 4), (1, 2, 0, 4), (1, 2, 99, 0), (2, 2, 99, 4)]
)
def test_empty_and_non_finite_spectral_sums(compiled_backend, sizes):
    batch, materials, rays, energies = sizes
    rng = np.random.default_rng(0)
    paths, attenuation, response = (
        torch.from_numpy(rng.choice(ODD, shape)).float()
        for shape in ((batch, materials, rays), (energies, materials), (energies, 2))
    )
    log, slope = torch.full((batch, 2, rays), -7.0), torch.empty(batch, 2, materials, rays)
    backends.call("log_transmission", paths, attenuation, response, log, slope)
    assert not (log == -7).any()
    backends.call("sum_over_energies", paths, attenuation, response, log)
    backends.call("sum_over_rays", paths, attenuation, log, torch.empty(energies, 2).double())


def test_mismatched_arrays_are_refused(compiled_backend):
    ends = torch.zeros(1, 2, 2, 2).double()
    with pytest.raises(
        ValueError, match=r"col_ends must have shape \(1, 3, 2, 2\), got \(1, 2, 2, 2\)"
    ):
        backends.call(
            "project", torch.ones(1, 4, 4), torch.ones(1, 1, 2, 3), ends, ends, [1.0, 1.0], 0
        )
