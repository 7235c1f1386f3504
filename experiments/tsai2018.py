"""Tsai et al. 2018: projections needed to reach M ≤ 0.01, in Tables II and III and by start.

The torso is (7, 64, 64) in a scanner of 4 rings and 105 views: voxels three times as wide as the
paper's, half its length, and its counts per voxel. Soft tissue has activity 1 at 111.2 M true
counts. Voxels outside the cylindrical field of view are held at zero.
Every projection is counted, those for sensitivities and preconditioners too.

--full runs one condition on (47, 192, 192) with the whole Discovery STE instead.
"""

import math
import resource
import time
from typing import NamedTuple

import torch

import _study
import ctorch
from ctorch import geometry, methods, monitor, objectives, optim, physics

GOAL = 0.01
RHO = 1.8
PAPER_TRUES = 111.2  # millions
FULL_GRID = ctorch.Grid((47, 192, 192), (3.27, 3.646, 3.646))


class Condition(NamedTuple):
    trues: float  # millions, at full size
    background: float
    penalty: str
    beta: float
    paper: tuple[int, int] | None = None  # its operations without and with the preconditioner

    def __str__(self):
        total, ratio = self.trues + self.background, self.trues / self.background
        return f"{self.penalty} β={self.beta:g} {total:.0f} M TBR {ratio:.2f}"


TABLE_II = [
    Condition(trues, background, penalty, beta, paper)
    for penalty, beta, plain, preconditioned in [
        ("QP", 4, (162, 132, 82), (94, 64, 44)),
        ("QP", 20, (122, 92, 72), (64, 54, 44)),
        ("LP", 4, (552, 182, 132), (94, 84, 64)),
        ("LP", 20, (182, 112, 92), (74, 54, 84)),
    ]
    for (trues, background), *paper in zip(
        [(22.2, 29.8), (111.2, 149.8), (556.0, 749.0)], plain, preconditioned, strict=True
    )
]
TABLE_III = [
    Condition(205.6, 55.4, "QP", 4, (132, 64)),
    Condition(33.7, 227.3, "QP", 4, (142, 64)),
    Condition(111.2, 30.0, "QP", 4, (272, 84)),
    Condition(111.2, 749.2, "QP", 4, (92, 44)),
]
REFERENCE = TABLE_II[1]


class Case:
    """One object in one scanner; `share` of a condition's counts fall to it."""

    def __init__(self, A, activity, attenuation, share):
        self.A, self.activity, self.share = A, activity, share
        self.factors = A(attenuation).neg_().exp_()
        trues = A(activity).mul_(self.factors).sum(dtype=torch.float64).item()
        self.factors *= PAPER_TRUES * 1e6 * share / trues

    def objective(self, condition):
        background = condition.background * 1e6 * self.share / self.factors.numel()
        model = ctorch.EmissionModel(self.A, self.factors, background)
        expected = model(self.activity * condition.trues / PAPER_TRUES)
        counts = physics.poisson_noise(expected, generator=torch.Generator().manual_seed(0))
        if condition.penalty == "QP":
            penalty = objectives.Quadratic(self.A.grid)
        else:
            penalty = objectives.LogCosh(self.A.grid, rho=RHO)
        return objectives.Poisson(model, counts) + condition.beta * penalty


def torso(shrink, rings):
    """The torso, sampled `shrink` times as coarsely as in the paper."""
    width, views = 192 // shrink, 35 * round(8 / shrink)
    grid = ctorch.Grid((2 * rings - 1, width, width), [shrink * s for s in FULL_GRID.spacing])
    pairs = geometry.ring_pairs(rings, 6.54 * shrink)
    scan = geometry.pet_ring(radius=451.5, views=views, bins=329 * views // 280, ring_pairs=pairs)
    share = math.prod(grid.shape) / math.prod(FULL_GRID.shape)
    return Case(ctorch.Projector(grid, scan), *ctorch.phantoms.torso(grid), share)


def thorax():
    """The public slice in its own scanner, with the counts of one of the 47 planes."""
    folder = _study.public_data("pet/thorax")
    activity, grid = ctorch.io.read_interfile_image(folder / "emission.hv")
    attenuation, _ = ctorch.io.read_interfile_image(folder / "attenuation.hv")
    scan = ctorch.io.read_interfile_template(folder / "template_sinogram.hs").geometry
    soft_tissue = activity[attenuation > 0.08].median()
    return Case(ctorch.Projector(grid, scan), activity / soft_tissue, attenuation / 10, 1 / 47)


def plain(objective, **options):
    method = optim.BoundedQuasiNewton(pairs=5, first_step="capped")
    return solve(objective, methods.osem_start(objective, subsets=35), method, **options)


def preconditioned(objective, form="row-sum", subsets=35, passes=1, **options):
    start = methods.osem_start(objective, subsets=subsets, passes=passes)
    scale = methods.emission_preconditioner(objective, start, form=form)
    method = optim.BoundedQuasiNewton(pairs=5)
    return solve(objective, start, method, preconditioner=scale, **options)


def diagonal(objective, **options):
    return preconditioned(objective, form="diagonal", **options)


def default(objective, **options):
    return solve(objective, methods.osem_start(objective), methods.SAGA(), **options)


def sps(objective, **options):
    return solve(objective, methods.osem_start(objective), methods.SPS(), **options)


def solve(objective, start, method, max_iter=300, **options):
    grid = objective.terms[0].operator.grid
    y, x = grid.axes()[-2:]
    inside = objectives.Nonnegative(support=y[:, None].hypot(x) < grid.extent[-1] / 2)
    return ctorch.minimize(
        objective, start, method, constraint=inside, max_iter=max_iter, **options
    )


SOLVERS = {"L-BFGS-B": plain, "PC": preconditioned, "PC, diagonal": diagonal, "default": default}


def solution_of(objective, **options):
    """A minimum to measure M against, and the M of the pass before it."""
    result = default(objective, stop=optim.RelativeChange(5e-5), **options)
    return result.x, result.history[-1].change * math.hypot(1, result.x.std() / result.x.mean())


def race(solver, objective, solution, goal=GOAL, **options):
    """The projections spent and M at each iteration, until M reaches `goal`."""
    before, spent, distances = objective.projections, [], []

    def watch(state):
        spent.append(objective.projections - before)
        distances.append(methods.distance_to_solution(state.x, solution))
        if distances[-1] <= goal:
            raise StopIteration

    solver(objective, callback=watch, **options)
    return spent, distances


def needed(curve):
    return next((spent for spent, m in zip(*curve, strict=True) if m <= GOAL), None)


def table(case, conditions):
    print(f"{'':28}{'paper':>8}{'paper PC':>10}", *(f"{name:>13}" for name in SOLVERS))
    rows = {}
    for condition in conditions:
        objective = case.objective(condition)
        solution, doubt = solution_of(objective)
        row = {name: needed(race(run, objective, solution)) for name, run in SOLVERS.items()}
        without, with_it = condition.paper
        print(f"{condition!s:28}{without:8}{with_it:10}", *(f"{n!s:>13}" for n in row.values()))
        rows[str(condition)] = row | {"paper": without, "paper PC": with_it, "last move": doubt}
    return rows


def initial_images(case, starts):
    objective = case.objective(REFERENCE)
    solution, _ = solution_of(objective)
    rows = {
        f"{passes} × {subsets}": needed(
            race(preconditioned, objective, solution, subsets=subsets, passes=passes)
        )
        for passes, subsets in starts
    }
    print("L-BFGS-B-PC by OSEM passes × subsets:", rows)
    return rows


def agreement(case, out, name, sps_iterations):
    """How close each solver comes to the default's solution, each from its own start."""
    objective = case.objective(TABLE_II[4])
    solution, _ = solution_of(objective)
    curves = {label: race(run, objective, solution, 1e-3) for label, run in SOLVERS.items()}
    curves["SPS"] = race(sps, objective, solution, 1e-3, max_iter=sps_iterations)
    monitor.plot_curves(
        curves, out / f"{name}_convergence.png", xlabel="projections", ylabel="M", xscale="log"
    )
    images = {"truth": case.activity, "solution": solution}
    monitor.plot_images(images, out / f"{name}.png", grid=case.A.grid)
    rows = {label: {"needed": needed(c), "last M": c[1][-1]} for label, c in curves.items()}
    print(f"{name}, {TABLE_II[4]}:", rows)
    return rows


def full_size():
    """The default runs on to the solution, and its earlier iterates are measured against that."""
    objective = torso(1, 24).objective(REFERENCE)
    began, cpu, trail = time.perf_counter(), time.process_time(), []

    def seconds():
        return {"seconds": time.perf_counter() - began, "cpu seconds": time.process_time() - cpu}

    def keep(state):
        trail.append((state.x.clone(), {"needed": objective.projections, **seconds()}))

    solution, doubt = solution_of(objective, callback=keep)
    distances = [methods.distance_to_solution(x, solution) for x, _ in trail]
    first = next(row for (_, row), m in zip(trail, distances, strict=True) if m <= GOAL)
    rows = {"last move": doubt, "default": first | {"M": distances}, "default, end": trail[-1][1]}
    print(rows, flush=True)
    trail.clear()
    began, cpu = time.perf_counter(), time.process_time()
    curve = race(preconditioned, objective, solution)
    rows["PC"] = {"needed": needed(curve), **seconds(), "M": curve[1]}
    rows["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print("PC", rows["PC"], "peak GB", rows["peak GB"])
    return rows


def main(argv=None):
    flags = _study.parser(__doc__)
    flags.add_argument("--full", action="store_true", help="one condition at scanner size")
    args = flags.parse_args(argv)
    if args.full:
        return _study.save_results(args.out, {"full size": full_size()})
    if args.quick:
        case = torso(8, 2)
        results = {
            "table II": table(case, TABLE_II[1::6]),
            "table III": table(case, TABLE_III[:1]),
            "initial images": initial_images(case, [(1, 7)]),
        }
        return _study.save_results(args.out, results)
    case, public = torso(3, 4), thorax()
    starts = [(1, subsets) for subsets in (1, 2, 5, 7, 10, 14, 35, 70)] + [(2, 35)]
    results = {
        "table II": table(case, TABLE_II),
        "table III": table(case, TABLE_III),
        "initial images": initial_images(case, starts),
        "agreement": agreement(case, args.out, "torso", 600),
        "thorax tables": table(public, TABLE_II[1::3]),
        "thorax agreement": agreement(public, args.out, "thorax", 600),
    }
    return _study.save_results(args.out, results | {"cpu seconds": time.process_time()})


if __name__ == "__main__":
    main()
