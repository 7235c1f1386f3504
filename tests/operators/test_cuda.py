"""The CUDA kernels against the CPU's: on a GPU where there is one, and on the host where built."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import ctorch
import random_scans
from ctorch import Grid, Projector, geometry, objectives, operators
from ctorch.operators import backends, selfcheck
from ctorch.operators.exponential_sums import sum_over_energies, sum_over_rays
from ctorch.operators.misfit import LOSSES, FusedMisfit

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_host_build = pytest.mark.skipif(
    not backends.is_built("cuda_on_host"), reason="built without CTORCH_TEST_BUILDS=ON"
)


@pytest.fixture(
    params=[
        pytest.param("cuda", marks=[pytest.mark.gpu, needs_gpu]),
        pytest.param("cpu", marks=needs_host_build, id="on_host"),
    ]
)
def device(request):
    return torch.device(request.param, 0) if request.param == "cuda" else torch.device("cpu")


def cuda_kernels(device):
    return backends.forced("cuda_on_host") if device.type == "cpu" else nullcontext()


def compare(device, function, *arguments):
    """Each result of `function`, in both precisions, against the CPU's in float64."""
    # Values that float32 holds, so that both see the same input.
    arguments = [a.float().double() for a in arguments]
    expected = function(*(a.clone() for a in arguments))
    for dtype, tolerance in selfcheck.TOLERANCES.items():
        with cuda_kernels(device):
            found = function(*(a.to(device, dtype, copy=True) for a in arguments))
        for result, wanted in zip(found, expected, strict=True):
            scale = wanted.detach().nan_to_num(0, 0, 0).abs().max().item()
            assert scale > 0
            torch.testing.assert_close(
                result.cpu().double(), wanted, rtol=0, atol=tolerance * scale
            )


def test_closed_forms(device):
    outcome = selfcheck.check("cuda_on_host" if device.type == "cpu" else "cuda", device)
    assert outcome.failures == [] and outcome.errors.keys() == selfcheck.TOLERANCES.keys()


@pytest.mark.parametrize("kind", random_scans.KINDS)
def test_projector(device, kind):
    for batch in (1, 2, 9):
        grid, scan = kind(np.random.default_rng(batch))
        A = Projector(grid, scan)
        x, y = torch.randn(batch, *grid.shape), torch.randn(batch, *scan.shape)
        compare(device, lambda x, y, A=A: (A(x), A.adjoint(y)), x, y)


@pytest.mark.parametrize("ndim", [2, 3])
def test_gradient_in_the_rays(device, ndim):
    ends = torch.randn(2, 300, ndim, dtype=torch.float64) * 5

    def gradient(x, y):
        moving = ends.clone().requires_grad_()
        return torch.autograd.grad(
            Projector(Grid((7,) * ndim), geometry.rays(*moving))(x), moving, y
        )

    compare(device, gradient, torch.randn(3, *(7,) * ndim), torch.randn(3, 300))


def test_float32_keeps_its_digits_on_long_rays_from_far_away(device):
    grid = Grid((3, 5, 20_000), 0.01)
    start = torch.tensor([0.0, 0.0, -5000.0]).expand(200, 3)
    end = torch.cat([(torch.rand(200, 2) - 0.5) * 0.05, torch.full((200, 1), 200.0)], dim=1)
    A = Projector(grid, geometry.rays(start, end), kernel="per-ray")
    x, y = torch.stack([torch.full(grid.shape, 0.1), torch.rand(grid.shape)]), torch.rand(200)
    with cuda_kernels(device):
        found = A(x.to(device)).cpu(), A.adjoint(y.to(device)).cpu()
    for result, expected in zip(found, (A(x.double()), A.adjoint(y.double())), strict=True):
        assert (result - expected).abs().max() < 1e-6 * expected.max()


def test_more_rays_and_images_than_the_grid_has_threads(device):
    scan = geometry.parallel_beam(angles_deg=[20], detector_shape=(1030, 1021), pixel_size=0.002)
    A = Projector(Grid((2, 2, 2)), scan)
    compare(device, lambda x: (A(x),), torch.rand(2, 2, 2))
    B = Projector(Grid((2, 3)), geometry.rays(*torch.randn(2, 5, 2)))
    compare(device, lambda x: (B(x), B.adjoint(B(x))), torch.rand(4101, 2, 3))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("far", [1e150, 1e299])
def test_degenerate_rays_stay_within_the_grid(device, ndim, far):
    odd = [0, 1, 3, 4, 2.5, -1e-310, 1e-11, 4 - 1e-15, 1e-9, 1e17, -1e17, far, math.inf, math.nan]
    choices = torch.tensor(odd, dtype=torch.float64)
    col_ends = choices[torch.randint(len(odd), (1, 20_000, 2, ndim))].to(device)
    ends = torch.zeros_like(col_ends[:, :1]), col_ends, [1.0] * ndim, -1
    # The images on either side show any step out of the middle one.
    volume = torch.full((3, *(4,) * ndim), math.nan, dtype=torch.float64, device=device)
    volume[1] = 1
    data = volume.new_empty(1, 1, 1, 20_000)
    with cuda_kernels(device):
        backends.call("project", volume[1:2], data, *ends)
        volume.zero_()
        backends.call("backproject", torch.ones_like(data), volume[1:2], *ends)
    near = (col_ends.abs() < 5).flatten(2).all(dim=-1).flatten()
    assert (data >= 0).all() and not volume[::2].any()
    if far < 1e154:  # Beyond that, the square of a ray's length overflows.
        assert data.isfinite().all() and volume.isfinite().all()
    assert 4 <= data.flatten()[near].max() <= 4 * math.sqrt(ndim) + 1e-9


# Beyond what a thread holds in registers, a block in shared memory, and a layer in columns.
@pytest.mark.parametrize(
    ("batch", "materials", "rays", "energies", "bins"),
    [(1, 1, 1, 1, 1), (3, 2, 1500, 37, 1), (2, 9, 131, 6, 11), (1, 4, 40, 1100, 2)],
)
def test_spectral_sums(device, batch, materials, rays, energies, bins):
    def all_sums(paths, attenuation, response, factors):
        return (
            *operators.log_transmission_and_slope(paths, attenuation, response),
            operators.log_transmission(paths, attenuation, response),
            sum_over_energies(paths, attenuation, response),
            sum_over_rays(paths, attenuation, factors),
        )

    response = torch.rand(energies, bins) * 1e6
    response[1::3, 0] = 0
    paths, attenuation = torch.rand(batch, materials, rays) * 20, torch.rand(energies, materials)
    compare(device, all_sums, paths, attenuation / 10, response, torch.randn(batch, bins, rays))


def test_thick_objects_faint_tails_and_a_blind_bin(device):
    paths = torch.tensor([[[0.0, 30.0, 1e3, 1e5, -300.0]]])
    attenuation = torch.tensor([[5.0], [1.0], [0.1]])
    response = torch.tensor([[1e9, 1.0, 0.0], [1.0, 0.0, 0.0], [1e-35, 0.0, 0.0]])
    compare(device, operators.log_transmission_and_slope, paths, attenuation, response)


# Beyond what a thread holds in registers and a block in shared memory, and behind a thick object.
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("unknowns", "energies", "bins", "period", "thickness"),
    [(1, 1, 1, 1, 1), (2, 37, 1, 700, 1), (9, 6, 5, 35, 1), (4, 400, 3, 700, 1), (2, 9, 2, 7, 300)],
)
def test_misfit(device, loss, unknowns, energies, bins, period, thickness):
    mask = torch.rand(2, bins, 700) < 0.8

    def evaluate(paths, change, attenuation, response, fixed, data, *per_ray):
        assert FusedMisfit.runs_on(paths)
        data = data.where(mask.to(data.device), math.nan)
        term = FusedMisfit(loss, 1e-15, attenuation, response, fixed, data, *per_ray, mask)
        derivative = torch.full_like(paths, math.nan)
        totals = (
            *term.evaluate(paths, change, 0.3, derivative, 2.0),
            term.evaluate(paths, None, 0.0, None, 1.0)[0],
        )
        return derivative, *torch.tensor(totals, dtype=torch.float64)

    line = torch.rand(2, 2, unknowns, 700)
    tables = thickness * torch.rand(energies, unknowns + 1) / unknowns, torch.rand(energies, bins)
    data = torch.poisson(torch.full(mask.shape, 2.0)) + (loss == "log_squares")
    weights, factors = 0.1 + torch.rand(2, 1, period), 0.1 + torch.rand(1, bins, period)
    background = torch.rand(2, bins, period).sub(0.3).relu()
    compare(device, evaluate, *line, *tables, torch.rand(700), data, weights, factors, background)


@pytest.mark.parametrize("shape", [(1, 1, 2), (2, 70, 61), (3, 9, 1, 5), (3, 11, 23, 19)])
@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_total_variation(device, shape, smoothing):
    options = (2.0, 0.5, 0.7)[: len(shape) - 1], smoothing, [1.5, 0.0, 0.25][: shape[0]]

    def evaluate(x, direction, gradient):
        totals = operators.total_variation_step(
            x, *options, direction=direction, step=0.25, gradient=gradient
        )
        value = operators.total_variation(x.requires_grad_(), *options)
        totals = torch.tensor(totals, dtype=torch.float64)
        return totals, gradient, value, *torch.autograd.grad(value, x)

    compare(device, evaluate, *torch.randn(3, *shape))


@pytest.mark.parametrize("pitch", [0.0, 9.0])
def test_filtered_backprojection_and_its_gradient(device, pitch):
    scan = geometry.cone_beam(
        angles_deg=range(0, 1080 if pitch else 360, 20), detector_shape=(7, 24), pixel_size=3.0,
        source_to_axis=90.0, source_to_detector=150.0, pitch=pitch,
    )  # fmt: skip
    A = Projector(Grid((5, 11, 13), 2.0), scan)

    def image_and_gradient(y, x):
        image = ctorch.methods.fbp(A, y.requires_grad_(), extrapolate=False)
        return image, *torch.autograd.grad(image, y, x)

    compare(device, image_and_gradient, torch.randn(2, *scan.shape), torch.randn(2, *A.grid.shape))


def test_a_polyenergetic_solve_stays_on_the_device(device):
    grid = Grid((8, 8))
    scan = geometry.parallel_beam(angles_deg=range(0, 180, 15), detector_shape=(12,), pixel_size=1)
    attenuation, response = torch.tensor([[0.3], [0.1]]), torch.tensor([[400.0], [600.0]])
    model = ctorch.PolyenergeticModel(Projector(grid, scan), attenuation, response).to(device)
    truth = torch.zeros(1, 8, 8, device=device)
    truth[0, 2:6, 1:5] = 1
    with cuda_kernels(device):
        f = objectives.Poisson(model, model(truth))
        f = f + 0.1 * objectives.TotalVariation(grid, smoothing=0.01)
        result = ctorch.minimize(f, torch.zeros_like(truth), bounds=(0, 2), max_iter=60)
    assert result.x.device == device and (result.x - truth).abs().max() < 0.05


def test_empty_arrays_launch_nothing(device):
    A = Projector(Grid((3, 4)), geometry.rays(*torch.randn(2, 5, 2)))
    paths, table = torch.ones(1, 2, 0, device=device), torch.ones(3, 2, device=device)
    with cuda_kernels(device):
        assert A(torch.ones(0, 3, 4, device=device)).shape == (0, 5)
        assert A.adjoint(torch.ones(0, 5, device=device)).shape == (0, 3, 4)
        assert operators.log_transmission(paths, table, table).shape == (1, 2, 0)
        assert sum_over_rays(paths, table, paths).tolist() == [[0, 0]] * 3
        assert operators.total_variation(torch.ones(0, 3, 4, device=device), (1, 1), 0.1) == 0


def test_deterministic_mode_uses_no_atomics(device, monkeypatch):
    grid, scan = random_scans.cone(np.random.default_rng(0))
    A, y = Projector(grid, scan), torch.rand(scan.shape, dtype=torch.float64)
    expected = A.adjoint(y)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    module = backends.load("cuda" if device.type == "cuda" else "cuda_on_host")
    monkeypatch.delattr(module, "backproject")
    with cuda_kernels(device):
        torch.testing.assert_close(A.adjoint(y.to(device)).cpu(), expected)
        assert not FusedMisfit.runs_on(y.to(device))


@pytest.mark.gpu
@needs_gpu
class TestOnDevice:
    @pytest.fixture
    def problem(self):
        grid, scan = random_scans.cone(np.random.default_rng(0))
        A, x = Projector(grid, scan), torch.rand(grid.shape, dtype=torch.float64)
        return A, x, A.adjoint(A(x))

    def test_kernels_wait_their_turn_on_the_current_stream(self, problem):
        A, x, expected = problem
        A, x = A.to("cuda"), x.cuda()
        late, busy = torch.zeros_like(x), torch.rand(4096, 4096, device="cuda")
        A.adjoint(A(x))  # loading a kernel for the first time may synchronise
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            for _ in range(20):
                busy @ busy
            found = A.adjoint(A(late.copy_(x))).cpu()
        torch.testing.assert_close(found, expected)

    def test_a_cuda_graph_replays_the_kernels(self, problem):
        A, x, expected = problem
        A, x, graph = A.to("cuda"), x.cuda(), torch.cuda.CUDAGraph()
        A.adjoint(A(x))
        with torch.cuda.graph(graph):
            found = A.adjoint(A(x))
        x *= 2
        graph.replay()
        torch.testing.assert_close(found.cpu(), 2 * expected)

    @pytest.mark.skipif(torch.cuda.device_count() < 2, reason="fewer than two CUDA devices")
    def test_a_second_device_leaves_the_current_one_alone(self, problem):
        A, x, expected = problem
        found = A.adjoint(A(x.to("cuda:1")))
        assert found.device == torch.device("cuda:1") and torch.cuda.current_device() == 0
        torch.testing.assert_close(found.cpu(), expected)
