"""L-BFGS-B against SciPy's: evaluations on bounded problems, and the solver's own time.

Both remember 10 pairs and work in float64 on the same function. Evaluations are counted until the
value first comes within 1e-9 of the way from the start to the best value that either finds.
Own time is CPU time less that spent in the function, once the memory is full.
"""

import argparse
import itertools
import time

import numpy as np
import scipy.optimize
import torch

import ctorch

INF = float("inf")


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def obstacle(side):
    """A loaded membrane between two obstacles."""
    axis = torch.linspace(0, 1, side, dtype=torch.float64)
    bump = (9.2 * axis).sin()[:, None] * (9.3 * axis).sin()

    def energy(x):
        u = torch.nn.functional.pad(x.view(side, side), (1, 1, 1, 1))
        return (u.diff(dim=0).square().sum() + u.diff(dim=1).square().sum()) / 2 - x.mean()

    low, high = bump.flatten() ** 3, bump.flatten() ** 2 + 0.02
    return energy, (low + high) / 2, low, high


def problems():
    """name: (function, start, low, high)."""
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    def full(n, value):
        return torch.full((n,), value, dtype=torch.float64)

    matrix, target = uniform(150, 100) - 0.5, uniform(150) - 0.3
    system = uniform(200, 80) ** 8
    counts = torch.poisson(system @ (20 * uniform(80) * (uniform(80) > 0.5)) + 1, generator)
    scales, center = torch.logspace(0, 3, 200, dtype=torch.float64), 4 * uniform(200) - 2
    features, labels = uniform(300, 40) - 0.5, (uniform(300) - 0.5).sign()

    def poisson(x):
        expected = system @ x + 1
        return (expected - counts * expected.log()).sum()

    def logistic(x):
        return torch.nn.functional.softplus(-labels * (features @ x)).sum()

    def chain(x):
        return 4 * ((x[0] - 1) ** 2 / 4 + (x[1:] - x[:-1] ** 2).square().sum())

    odd_low = torch.tensor([1.0, -100.0], dtype=torch.float64).repeat(13)[:25]
    return {
        "rosenbrock 2": (rosenbrock, torch.tensor([-1.2, 1.0], dtype=torch.float64), -2.0, 0.8),
        "rosenbrock 30": (rosenbrock, full(30, -1.2), -1.5, 0.9),
        "rosenbrock 30, loose": (rosenbrock, full(30, 0.0), -5.0, 5.0),
        "chain 25": (chain, full(25, 3.0), odd_low, 100.0),
        "least squares": (lambda x: (matrix @ x - target).square().sum(), full(100, 1.0), 0.0, INF),
        "poisson": (poisson, full(80, 1.0), 0.0, INF),
        "graded": (lambda x: (scales * (x - center) ** 2).sum(), full(200, 0.0), -1.0, 1.0),
        "logistic": (logistic, full(40, 0.0), -0.3, 0.5),
        "obstacle": obstacle(24),
    }


def ours(fn, x0, low, high, max_iter, callback=None):
    options = {"bounds": (low, high), "max_iter": max_iter, "tol": 0.0, "callback": callback}
    return ctorch.minimize(fn, x0, "lbfgsb", **options).x


def theirs(fn, x0, low, high, max_iter, callback=None):
    def value_and_gradient(x):
        leaf = torch.from_numpy(x).requires_grad_()
        value = fn(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    result = scipy.optimize.minimize(
        value_and_gradient,
        x0.numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(np.asarray(low), np.asarray(high)),
        callback=callback,
        options={"maxiter": max_iter, "ftol": 0.0, "gtol": 0.0},
    )
    return torch.from_numpy(result.x)


def compare(fn, x0, low, high):
    """Our evaluations, SciPy's, and the relative distance between the solutions."""
    values = {ours: [], theirs: []}

    def solve(solver):
        def recorded(x):
            value = fn(x)
            values[solver].append(value.item())
            return value

        return solver(recorded, x0, low, high, 1000)

    x, reference = solve(ours), solve(theirs)
    best = min(values[ours] + values[theirs])
    goal = best + 1e-9 * (values[ours][0] - best)
    needed = [next((i for i, v in enumerate(run, 1) if v <= goal), INF) for run in values.values()]
    return *needed, ((x - reference).norm() / reference.norm()).item()


def own_time(solver, side):
    """Median CPU seconds an iteration, over iterations 12 to 22 of the obstacle problem."""
    energy, *rest = obstacle(side)
    inside, marks = 0.0, []

    class Timed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            nonlocal inside
            began = time.process_time()
            with torch.enable_grad():
                value = energy(leaf := x.detach().requires_grad_())
                (ctx.gradient,) = torch.autograd.grad(value, leaf)
            inside += time.process_time() - began
            return value.detach()

        @staticmethod
        def backward(ctx, _):
            return ctx.gradient

    solver(Timed.apply, *rest, 22, lambda _: marks.append(time.process_time() - inside))
    return np.median([b - a for a, b in itertools.pairwise(marks[-11:])])


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--side", type=int, default=1000, help="time side² variables")
    side = flags.parse_args().side
    rows = {name: compare(*problem) for name, problem in problems().items()}
    print(f"{'evaluations':22}{'ctorch':>8}{'SciPy':>8}  distance")
    for name, (mine, other, distance) in rows.items():
        print(f"{name:22}{mine:8}{other:8}  {distance:.0e}")
    mine, other, _ = map(sum, zip(*rows.values(), strict=True))
    print(f"{'total':22}{mine:8}{other:8}  ratio {mine / other:.2f}")
    mine, other = own_time(ours, side), own_time(theirs, side)
    print(f"own time an iteration, {side**2} variables, {torch.get_num_threads()} thread(s):")
    print(f"ctorch {1e3 * mine:.0f} ms, SciPy {1e3 * other:.0f} ms, ratio {mine / other:.2f}")


if __name__ == "__main__":
    main()
