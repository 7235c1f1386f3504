"""One condition on the paper's grid, with all the views and ring pairs of the Discovery STE."""

import functools
import resource

from ctorch import methods, monitor
from pet_solvers import end_planes, saving, scans
from pet_solvers.runs import Problem, preconditioned, refine

# L-BFGS-B would take several times as long to find the solution.
REFINE = functools.partial(refine, method=methods.SAGA(), iterations=15)
BUDGET = 200


def run(A, out):
    problem = Problem(scans.torso(A), scans.QP_4, out, refine=REFINE)
    rows, lines = {"reconstruct": problem.default}, {"reconstruct": problem.default_line}
    print("reconstruct", problem.default, flush=True)

    def add(name, solver, **goal):
        curve = problem.run(solver, name, budget=BUDGET, **goal)
        rows[name] = {"needed": curve.needed(), "spent": curve.count(), "M": curve.errors[-1]}
        lines[name] = curve.line
        print(name, rows[name], flush=True)

    # A search among forms and starts, as on the small problems, would take hours.
    best = preconditioned("balanced", subsets=21, pairs=saving.PAIRS)
    add("PC, balanced", best, goal=problem.default["M"])
    for name in ("PC, diagonal", "PC", "PC, diagonal in the end planes"):
        add(name, end_planes.SOLVERS[name])
    monitor.plot_curves(
        lines, out / "full_size.png", xlabel="projections", ylabel="M", yscale="log"
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return rows | {"curves": lines, "peak GB": peak}
