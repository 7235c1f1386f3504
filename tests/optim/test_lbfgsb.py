import math
import runpy
from pathlib import Path

import pytest
import torch

import ctorch
from ctorch import objectives, optim
from ctorch.optim import compact
from ctorch.optim.compact import CompactMatrix

BENCHMARK = runpy.run_path(Path(__file__).parents[2] / "experiments/benchmarks/lbfgsb.py")


def random(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def dense_bfgs(pairs):
    s, y = pairs[-1]
    matrix = torch.eye(len(s), dtype=s.dtype) * (y @ y) / (s @ y)
    for s, y in pairs:
        bent = matrix @ s
        matrix = matrix - bent.outer(bent) / (s @ bent) + y.outer(y) / (s @ y)
    return matrix


def first_minimum(matrix, descent, times):
    """One breakpoint at a time, on the dense matrix."""
    start = 0.0
    for end in [*times.unique().tolist(), math.inf]:
        moving, z = descent * (times > start), descent * times.clamp(max=start)
        slope = moving @ (matrix @ z - descent)
        if slope >= 0:
            return start
        if (root := start - slope / (moving @ matrix @ moving)) < end:
            return root.item()
        start = end


@pytest.mark.parametrize("tied", [False, True])
def test_cauchy_point_and_subspace_minimum_match_dense_algebra(tied, monkeypatch):
    monkeypatch.setattr(compact, "_CPU_BLOCK", 7)
    n, model, pairs = 40, CompactMatrix(), []
    for _ in range(8):
        s = random(n) - 0.5
        pairs.append((s, s * 10 ** (2 * random(n))))
        model.update(*pairs[-1], 3)
        dense = dense_bfgs(pairs[-3:])
        times = ((random(n) * 8).ceil() / 8 if tied else random(n)) * 3 / model.theta
        times[:4], times[4:8] = 0.0, math.inf
        descent = (random(n) - 0.5) * (times > 0)

        cauchy = model.cauchy_point(descent, times)
        assert cauchy.time == pytest.approx(first_minimum(dense, descent, times), rel=1e-9)
        free = times > cauchy.time
        assert torch.equal(cauchy.free, free)
        held = torch.where(free, 0.0, times * descent)
        expected = torch.linalg.solve(dense[free][:, free], (descent - dense @ held)[free])
        torch.testing.assert_close(model.subspace_move(descent, cauchy)[free], expected)


def test_finds_scipys_solutions_in_as_few_evaluations():
    rows = {name: BENCHMARK["compare"](*p) for name, p in BENCHMARK["problems"]().items()}
    ours, theirs, _ = map(sum, zip(*rows.values(), strict=True))
    assert ours <= 1.2 * theirs < math.inf
    del rows["chain 25"]  # its valley is flat to rounding, so only the values can agree
    assert all(distance < 1e-5 for *_, distance in rows.values())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_evaluates_feasible_points_only_and_ends_on_the_bounds(dtype):
    center, scale = 4 * torch.rand(5, 8, dtype=dtype) - 2, 1 + 50 * torch.rand(5, 8, dtype=dtype)
    low, high = -torch.rand(8, dtype=dtype), torch.full((5, 1), 0.7, dtype=dtype)
    low[0] = 0.7  # a fixed variable

    def fn(x):
        assert ((low <= x) & (x <= high)).all()
        return (scale * (x - center) ** 2).sum()

    result = ctorch.minimize(fn, torch.full_like(center, 9.0), "lbfgsb", bounds=(low, high))
    assert result.converged
    torch.testing.assert_close(result.x, center.clamp(low, high), rtol=0, atol=2e-3)


def test_a_preconditioner_is_a_change_of_variables():
    matrix, root = random(30, 20), 10 ** (2 * random(20) - 1)
    target, start = matrix @ (random(20) - 0.3), random(20)
    method = optim.BoundedQuasiNewton(pairs=4, first_step="capped")

    def fn(x):
        return (matrix @ x - target).square().sum()

    options = {"bounds": (0, None), "max_iter": 12}
    direct = ctorch.minimize(fn, start, method, preconditioner=root**2, **options)
    scaled = ctorch.minimize(lambda u: fn(root * u), start / root, method, **options)
    torch.testing.assert_close(direct.x, root * scaled.x)


def test_the_capped_first_step_is_equation_16():
    seen = []

    def fn(x):
        seen.append(x.detach().clone())
        return (torch.tensor([30.0, 40.0]) * x).sum() + 1e-3 * x.square().sum()

    method = optim.BoundedQuasiNewton(first_step="capped")
    ctorch.minimize(fn, [0.0, 0.0], method, bounds=(-100, None), max_iter=1)
    torch.testing.assert_close(seen[1], torch.tensor([-0.6, -0.8]))


def test_resumes_to_the_same_bits():
    fn, start, low, high = BENCHMARK["problems"]()["poisson"]
    options = {"method": optim.BoundedQuasiNewton(pairs=3), "bounds": (low, high)}
    saved = ctorch.minimize(fn, start, max_iter=5, **options).state.state_dict()
    resumed = ctorch.minimize(fn, start, max_iter=12, resume=saved, **options)
    assert torch.equal(resumed.x, ctorch.minimize(fn, start, max_iter=12, **options).x)


def test_the_optimizer_keeps_its_bounds():
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = optim.LBFGSB([x], bounds=(None, 0.5))

    def closure():
        optimizer.zero_grad()
        loss = BENCHMARK["rosenbrock"](x)
        loss.backward()
        return loss

    for _ in range(60):
        optimizer.step(closure)
    assert x.tolist() == pytest.approx([0.5, 0.25], abs=1e-7)


def test_solves_a_polyenergetic_objective():
    grid = ctorch.Grid((6, 6), 2.0)
    scan = ctorch.geometry.parallel_beam(
        angles_deg=range(0, 180, 15), detector_shape=(12,), pixel_size=1.3
    )
    model = ctorch.PolyenergeticModel(ctorch.Projector(grid, scan), [[0.1], [0.04]], [[1e4], [1e4]])
    truth = (2 * random(1, 6, 6) - 0.5).clamp(0, 1)
    fn = objectives.Poisson(model, model(truth))
    result = ctorch.minimize(fn, torch.zeros_like(truth), "lbfgsb", bounds=(0, 1), max_iter=200)
    torch.testing.assert_close(result.x, truth, rtol=0, atol=1e-4)


def test_refuses_a_simplex():
    simplex = objectives.Simplex(ctorch.Grid((2, 2)))
    with pytest.raises(ValueError, match="bounds only, got Simplex"):
        ctorch.minimize(torch.sum, torch.ones(2, 2, 2), "lbfgsb", constraint=simplex)
