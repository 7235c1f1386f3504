"""What `reconstruct` saves against the best preconditioned L-BFGS-B on the same problem."""

import math
import statistics

from ctorch import methods
from pet_solvers import scans
from pet_solvers.runs import GOAL, Problem, preconditioned

FORMS = ("balanced", "diagonal", "row-sum")
SUBSETS = (21, 7, 35)
PAIRS = 20  # a little faster than the published 5


def against_the_best(problem):
    """The baseline has hindsight twice: it picks its form and start, and stops exactly at M."""
    goals = {"to its M": problem.default["M"], "to 0.01": GOAL}
    best = dict.fromkeys(goals, math.inf)

    def attempt(form, subsets):
        solver = preconditioned(form, subsets=subsets, pairs=PAIRS)
        curve = problem.run(solver, goal=min(goals.values()), budget=min(max(best.values()), 400))
        for key, goal in goals.items():
            best[key] = min(best[key], curve.needed(goal) or math.inf)
        return curve.needed(goals["to its M"]) or math.inf

    best_form = min(FORMS, key=lambda form: attempt(form, SUBSETS[0]))
    for subsets in SUBSETS[1:]:
        attempt(best_form, subsets)
    row = {"reconstruct": problem.default, "best L-BFGS-B": best}
    print(f"{problem.scan.name}, {problem.condition}: {row}", flush=True)
    return row


def summary(rows):
    """The least, the median and the largest over the problems.

    In float32 the baseline may stall short of a tiny M. Such a problem gives no ratio.
    """
    ours = [row["reconstruct"] for row in rows]
    best = [row["best L-BFGS-B"] for row in rows]
    pairs = list(zip(ours, best, strict=True))
    columns = {
        "spent": [a["spent"] for a in ours],
        "M": [a["M"] for a in ours],
        "best L-BFGS-B": [b["to its M"] for b in best],
        "ratio": [a["spent"] / b["to its M"] for a, b in pairs if b["to its M"] < math.inf],
        "ratio at 0.01": [(a["needed"] or math.inf) / b["to 0.01"] for a, b in pairs],
    }
    return {key: [min(v), statistics.median(v), max(v)] for key, v in columns.items()}


def compare(problems):
    rows = {f"{p.scan.name}, {p.condition}": against_the_best(p) for p in problems}
    return {"rows": rows, "summary": summary(rows.values())}


def by_views(counts, conditions):
    """One small grid seen in more and more views, which make more subsets.

    The last row has the most views, but only the 8 subsets that SAGA makes of 35.
    """
    rows = {}
    for views in counts:
        torso = scans.torso(scans.scanner(8, 2, views))
        rows[f"{views} views"] = compare(Problem(torso, c) for c in conditions)
    few = methods.SAGA(subsets=8)
    rows[f"{views} views, 8 subsets"] = compare(Problem(torso, c, method=few) for c in conditions)
    return rows
