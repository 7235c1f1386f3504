"""Tsai et al. 2018: how many projections PET solvers need, and what `reconstruct` saves.

Parts: paper, its tables and figures; saving, `reconstruct` against the best preconditioned
L-BFGS-B; views, the same as the views grow fewer; end-planes, why (15) is slow with many rings.

The torso is (7, 64, 64) in a scanner of 4 rings and 105 views: voxels three times as wide as the
paper's, and its counts per voxel. Every projection is counted, those of the set-up too.
--full runs one condition on (47, 192, 192) with the whole Discovery STE instead.
"""

import functools
import time

import _study
from pet_solvers import end_planes, full_size, paper, saving, scans
from pet_solvers.runs import Problem
from pet_solvers.scans import LP_4, LP_20, NO_OPTIONS, QP_4, QP_20, TABLE_II, TABLE_III

PARTS = ("paper", "saving", "views", "end-planes")
UNSEEN_CONDITIONS = (QP_4, QP_20, LP_4, LP_20, NO_OPTIONS)
UNSEEN_SEEDS = (1, 2, 3)


class Study:
    def __init__(self, out, quick):
        self.out, self.quick = out, quick
        self.A = scans.scanner(8, 2) if quick else scans.scanner(3, 4)
        self.torso = scans.torso(self.A)
        self.conditions = ([QP_4, QP_20, LP_20] if quick else TABLE_II) + TABLE_III

    @functools.cached_property
    def problems(self):
        return {c: Problem(self.torso, c, self.out) for c in self.conditions}

    def paper(self):
        problems, out = self.problems, self.out
        curves = {c: paper.published_curves(problem) for c, problem in problems.items()}
        subsets = (1, 7) if self.quick else (1, 2, 5, 7, 10, 14, 35, 70)
        starts = [(1, count) for count in subsets] + [(2, 35)]
        paper.phantom(self.torso, out)
        return {
            "tables": paper.table(curves),
            **paper.convergence(problems, out, sps_budget=300 if self.quick else 1800),
            "figure 5": paper.initial_images(problems[QP_4], starts, out),
            "figure 7": paper.backgrounds(curves, out),
        }

    def saving(self):
        if self.quick:
            return {"torso": saving.compare([self.problems[QP_20]])}
        bodies = [scans.random_body(self.A, seed) for seed in UNSEEN_SEEDS]
        return {"torso": saving.compare(self.problems.values())} | {
            name: saving.compare(Problem(s, c, self.out) for s in group for c in UNSEEN_CONDITIONS)
            for name, group in (("random bodies", bodies), ("thorax", [scans.thorax()]))
        }

    def views(self):
        if self.quick:
            return saving.by_views([35], [QP_4])
        return saving.by_views([35, 70, 140], UNSEEN_CONDITIONS)

    def end_planes(self):
        return end_planes.by_rings([4] if self.quick else [4, 24], self.out)


def main(argv=None):
    flags = _study.parser(__doc__)
    flags.add_argument("--part", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    flags.add_argument("--full", action="store_true", help="one condition at scanner size")
    args = flags.parse_args(argv)
    if args.full:
        A = scans.scanner(8, 2) if args.quick else scans.scanner(1, 24)
        results = {"full size": full_size.run(A, args.out)}
    else:
        study = Study(args.out, args.quick)
        results = {part: getattr(study, part.replace("-", "_"))() for part in args.part}
    return _study.save_results(args.out, results | {"cpu seconds": time.process_time()})


if __name__ == "__main__":
    main()
