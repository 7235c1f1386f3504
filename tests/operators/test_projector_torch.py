"""The projector as a torch citizen: derivatives, transforms, layouts, processes and errors."""

import copy
import gc
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from ctorch import Grid, Projector, geometry
from plain_siddon import dense_matrix

ANGLES = [10.0, 75.0]
DISTANCES = {"source_to_axis": 20.0, "source_to_detector": 33.0}
PROJECTORS = {
    "lines": Projector(
        Grid((3, 4)),
        geometry.fan_beam(angles_deg=ANGLES, detector_shape=(4,), pixel_size=1.3, **DISTANCES),
    ),
    "shared-plane": Projector(
        Grid((2, 3, 4)),
        geometry.cone_beam(angles_deg=ANGLES, detector_shape=(2, 3), pixel_size=1.3, **DISTANCES),
    ),
    "per-ray": Projector(
        Grid((2, 3, 4)), geometry.rays(*np.random.default_rng(0).uniform(-3, 3, (2, 2, 3, 3)))
    ),
}


@pytest.fixture(params=PROJECTORS)
def A(request):
    return PROJECTORS[request.param]


def random(shape):
    return torch.rand(shape, dtype=torch.float64)


def test_derivatives_match_finite_differences(A):
    for function, shape in ((A, A.grid.shape), (A.adjoint, A.geometry.shape)):
        x = random(shape).requires_grad_()
        assert gradcheck(function, x, check_forward_ad=True, check_batched_grad=True)
        assert gradgradcheck(lambda x, f=function: f(x).sin(), x, check_fwd_over_rev=True)


def test_func_transforms(A):
    matrix, x, v = dense_matrix(A.grid, A.geometry), random(A.grid.shape), random(A.grid.shape)
    assert_close(torch.func.jvp(A, (x,), (v,))[1].flatten(), matrix @ v.flatten())
    assert_close(torch.func.vmap(A, in_dims=1)(torch.stack([x, v], 1)), torch.stack([A(x), A(v)]))
    hessian = torch.func.hessian(lambda x: A(x).square().sum() / 2)(x)
    assert_close(hessian.reshape(x.numel(), -1), matrix.T @ matrix)


def test_compiles_as_one_graph(A):
    def loss(x):
        return A.adjoint(A(x).sin()).square().sum()

    x = random((2, *A.grid.shape)).requires_grad_()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(loss(x), x))


def test_transforms_inside_compilation_are_not_silently_zero():
    A = PROJECTORS["lines"]
    x, matrix = random(A.grid.shape), dense_matrix(A.grid, A.geometry)

    def transformed(x):
        return torch.func.jvp(A, (x,), (x,))[1]

    def gradient(x):
        return torch.func.grad(lambda x: A(x).sum())(x)

    assert_close(torch.compile(transformed, backend="aot_eager")(x).flatten(), matrix @ x.flatten())
    assert_close(torch.compile(gradient, backend="aot_eager")(x).flatten(), matrix.sum(dim=0))


@pytest.mark.parametrize("ndim", [2, 3])
def test_gradients_in_ray_ends(backend, ndim):
    grid = Grid((4, 5, 3)[:ndim], (1.0, 0.7, 1.3)[:ndim])
    x, y = random((2, *grid.shape)), random((2, 6))
    ends = (random((2, 6, ndim)) * 6 - 3).requires_grad_()

    def both(ends):
        A = Projector(grid, geometry.rays(*ends))
        return A(x), A.adjoint(y)

    assert gradcheck(both, ends)


@pytest.mark.parametrize("kind", ["parallel", "cone", "tomosynthesis"])
def test_gradients_in_angles_offsets_and_distances(kind):
    grid = Grid((4, 5, 3), center=(2.1, 0.13, 0.2))
    x = random(grid.shape)

    def project(angles, offset, size, distance):
        common = {"angles_deg": angles, "detector_shape": (3, 4), "pixel_size": size}
        if kind == "parallel":
            scan = geometry.parallel_beam(**common, detector_offset=offset)
        elif kind == "cone":
            distances = {"source_to_axis": distance, "source_to_detector": 33.0}
            scan = geometry.cone_beam(**common, **distances, detector_offset=offset)
        else:
            scan = geometry.tomosynthesis(
                **common, source_to_detector=distance, detector_offset=offset
            )
        return Projector(grid, scan)(x)

    values = ([0.0, 23.0], [1.31, 0.17], 0.9, 20.0)
    assert gradcheck(
        project, [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    )


def test_derivatives_that_a_geometry_lacks_raise():
    def project(end):
        return Projector(Grid((3, 3)), geometry.rays([0.1, -4.0], end))(random((3, 3)))

    end = torch.tensor([0.7, 4.0], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(project(end), end, create_graph=True)
    with pytest.raises(NotImplementedError, match="geometry"):
        gradient.sum().backward()
    with pytest.raises(NotImplementedError, match="reverse mode"):
        torch.func.jvp(project, (end,), (end,))


@pytest.mark.parametrize("leading", [(), (1,), (2, 3), (0,)])
def test_leading_shapes_and_strides(backend, A, leading):
    for function, source, target in (
        (A, A.grid.shape, A.geometry.shape),
        (A.adjoint, A.geometry.shape, A.grid.shape),
    ):
        strided = random((*leading, *source, 2))[..., 0]
        for x in (strided, random(source).expand(*leading, *source)):
            result = function(x)
            kept = result.clone()
            assert result.shape == (*leading, *target)
            for index in np.ndindex(leading):
                assert_close(result[index], function(x[index].contiguous()))
            assert torch.equal(result, kept)


def test_arrays_and_lists_are_accepted(A):
    x = np.random.default_rng(0).integers(0, 9, A.grid.shape)
    assert_close(A(x[::-1]), A(torch.tensor(x).flip(0).float()))
    assert_close(A(x.tolist()), A(x))


@pytest.mark.parametrize("views", [slice(1, None), [1, 0], torch.tensor([True, False]), slice(0)])
def test_indexing_selects_views(A, views):
    x = random(A.grid.shape)
    assert_close(A[views](x), A(x)[views])
    assert A[views].adjoint(A(x)[views]).shape == x.shape


def test_copies_and_conversions_keep_the_geometry_exact(A):
    x = random(A.grid.shape)
    for twin in (pickle.loads(pickle.dumps(A)), copy.deepcopy(A).to("cpu", torch.float16)):
        assert torch.equal(twin(x), A(x))
    assert A(x.to("meta")).shape == A.geometry.shape


def large_projector():
    scan = geometry.parallel_beam(angles_deg=range(40), detector_shape=(90,), pixel_size=1)
    return Projector(Grid((64, 64)), scan)


def test_works_in_forked_workers_after_the_parent_used_threads(set_threads):
    set_threads(2)
    A, images = large_projector(), torch.rand(2, 64, 64)
    expected = A(images)
    loader = torch.utils.data.DataLoader(
        images,
        batch_size=None,
        collate_fn=A,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(torch.stack(list(loader)), expected)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory figures")
def test_memory_stays_flat():
    def resident_after(steps):
        for _ in range(steps):
            x = torch.ones(64, 64, requires_grad=True)
            Projector(Grid((64, 64)), scan)(x).sum().backward()
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    scan = large_projector().geometry[:4]
    before = resident_after(100)
    assert resident_after(2000) - before < 8e6  # one leaked image a step would be 33 MB


def test_errors_name_the_cause():
    A = PROJECTORS["shared-plane"]
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 3, 4\).*got \(4, 3, 2\)"):
        A(torch.ones(4, 3, 2))
    with pytest.raises(ValueError, match=r"projections.*got \(5,\)"):
        A.adjoint(torch.ones(5))
    with pytest.raises(TypeError, match="complex"):
        A(torch.ones(2, 3, 4, dtype=torch.complex64))
    with pytest.raises(ValueError, match=r"2D grid.*3D geometry"):
        Projector(Grid((3, 3)), A.geometry)
    with pytest.raises(TypeError, match="FlatPanel and Grid"):
        Projector(A.geometry, A.grid)
    with pytest.raises(ValueError, match=r"within 1e\+09 voxels"):
        Projector(Grid((3, 3)), geometry.rays([0, -1e300], [0, 1e300]))
