"""One problem: what `reconstruct` spends on it, its solution, and the other solvers' runs."""

import math
import time
from contextlib import contextmanager
from unittest import mock

import ctorch
from _trace import Trace
from ctorch import methods, optim

GOAL = 0.01
PUBLISHED_PAIRS, PUBLISHED_SUBSETS = 5, 35


@contextmanager
def counted_projections(A):
    """Yields a function that tells how many projections were made so far, by anyone.

    It counts the rays that are traced, so it does not depend on any solver's own bookkeeping.
    """
    rays, transform = 0, ctorch.Projector._transform

    def counted(self, x, *shapes, adjoint):
        nonlocal rays
        result = transform(self, x, *shapes, adjoint=adjoint)
        rays += (x if adjoint else result).numel()
        return result

    with mock.patch.object(ctorch.Projector, "_transform", counted):
        yield lambda: math.ceil(rays / math.prod(A.geometry.shape))


class Curve(Trace):
    """M, the objective and all projections so far at each iterate, until M reaches `goal`."""

    def __init__(self, solution, count, *, goal=0.0, budget=math.inf, **options):
        # With this size, the trace's relative error is M.
        size = solution.mean().item() * math.sqrt(solution.numel())
        super().__init__(solution, size=size, **options)
        self.count, self.goal, self.budget = count, goal, budget
        self.projections, self.values = [], []

    def __call__(self, state):
        self.projections.append(self.count())
        self.values.append(state.value)
        super().__call__(state)
        if self.errors[-1] <= self.goal or self.projections[-1] >= self.budget:
            raise StopIteration

    @property
    def line(self):
        return self.projections, self.errors

    def needed(self, goal=GOAL):
        return first_within(*self.line, goal)


def first_within(projections, distances, goal=GOAL):
    """The projections spent when M first reaches `goal`, or None."""
    return next((n for n, m in zip(projections, distances, strict=True) if m <= goal), None)


class _Iterates(optim.Callback):
    """The problem that `reconstruct` sets up, its iterates, and the projections before each."""

    def __init__(self, count):
        self.count, self.images, self.projections = count, [], []

    def start(self, problem, max_iter):
        self.objective, self.constraint = problem.objective, problem.constraint

    def __call__(self, state):
        self.images.append(state.x.clone())
        self.projections.append(self.count())


class Problem:
    """A scan under a condition, as `reconstruct` poses it. Every solver gets that very objective.

    Attributes:
        default: what `reconstruct` spent, and the M at which it stopped.
        default_line: its projections and M at each iterate.
        solution: the minimiser, found by going on from its image.
    """

    def __init__(self, scan, condition, out=None, *, method=None, refine=None):
        self.scan, self.condition = scan, condition
        self.folder = out and out / "runs" / scan.name / str(condition)
        model, counts = scan.simulate(condition)
        logs = out and {"log_dir": self.folder / "reconstruct", "truth": scan.truth(condition)}
        options, began = scan.options(condition) | (logs or {}), time.process_time()
        with counted_projections(scan.A) as count:
            seen = _Iterates(count)
            result = ctorch.reconstruct(model, counts, method=method, callback=seen, **options)
            spent, seconds = count(), time.process_time() - began
        self.objective, self.constraint = seen.objective, seen.constraint
        self.solution, doubt = (refine or refine_in_float64)(self, result.x)
        distances = [methods.distance_to_solution(x, self.solution) for x in seen.images]
        self.default_line = seen.projections, distances
        self.default = {
            "needed": first_within(*self.default_line),
            "spent": spent,
            "M": methods.distance_to_solution(result.x, self.solution),
            "status": result.status,
            "cpu seconds": seconds,
            "solution's doubt": doubt,
        }

    def minimize(self, start, method, **options):
        return ctorch.minimize(
            self.objective, start, method, constraint=self.constraint, tol=0.0, **options
        )

    def run(self, solver, name=None, *, goal=GOAL, budget=600, keep=()):
        """The curve of `solver(objective) -> start, method, preconditioner`, set-up included.

        A run with a name is logged for TensorBoard.
        """
        log_dir = name and self.folder and self.folder / name
        with counted_projections(self.scan.A) as count:
            curve = Curve(
                self.solution, count, goal=goal, budget=budget, keep=keep, log_dir=log_dir
            )
            start, method, scale = solver(self.objective)
            self.minimize(start, method, preconditioner=scale, max_iter=budget, callback=curve)
        curve.result.state = None  # At full size it holds several sinograms.
        return curve


def refine(problem, x, method, iterations, **options):
    """A solution, and how far in M it moved during the last third of the iterations."""
    trace = Trace(x, keep=range(iterations + 1))
    result = problem.minimize(x, method, max_iter=iterations, callback=trace, **options)
    earlier = trace.kept[2 * result.iterations // 3]
    return result.x.float(), methods.distance_to_solution(earlier, result.x)


def refine_in_float64(problem, x):
    x = x.double()
    scale = methods.emission_preconditioner(problem.objective, x)
    return refine(problem, x, optim.BoundedQuasiNewton(pairs=20), 45, preconditioner=scale)


def plain(objective):
    """Algorithm 1."""
    method = optim.BoundedQuasiNewton(pairs=PUBLISHED_PAIRS, first_step="capped")
    return methods.osem_start(objective, subsets=PUBLISHED_SUBSETS), method, None


def preconditioned(form="row-sum", *, subsets=PUBLISHED_SUBSETS, passes=1, pairs=PUBLISHED_PAIRS):
    """Algorithm 2, which is as published with no arguments."""

    def solver(objective):
        start = methods.osem_start(objective, subsets=subsets, passes=passes)
        scale = methods.emission_preconditioner(objective, start, form=form)
        return start, optim.BoundedQuasiNewton(pairs=pairs), scale

    return solver


def sps(objective):
    return methods.osem_start(objective, subsets=PUBLISHED_SUBSETS), methods.SPS(), None


PUBLISHED = {"L-BFGS-B": plain, "PC": preconditioned()}
