"""Landi, Loli Piccolomini and Nagy (2019): hybrid NLCG for spectral tomosynthesis.

Tables 1 and 2 and the figures: accelerated gradient (AG), shifted L-BFGS and NLCG, all with
Armijo's search, without and with smoothed total variation. A sweep shows how the gain from TV
depends on its weight, its smoothing and its definition.
"""

from pathlib import Path

import _study
from _tomosynthesis import Scan, box, noisy
from _trace import Trace, plot_errors
from ctorch import Grid, minimize, monitor, objectives, optim, phantoms

EXTENT = (11.0, 64.0, 64.0)
VIEWS = 13
PRINTED_WEIGHT = 0.5
# The paper only calls its β small, so Table 2 is run with two.
SMOOTHINGS = (1e-2, 1e-4)
# The noise level of the paper's pictures, and of our sweep.
SHOWN = 5e-4
DIRECTIONS = {
    "AG": optim.BarzilaiBorwein(),
    # The bounds on μ are those of the 2017 paper for these noise levels.
    "LBFGS": optim.ShiftedQuasiNewton(shift=(0.1, 1e2)),
    "NLCG": optim.ConjugateGradient(rule="hybrid"),
}

Panels = dict[str, dict[str, Trace]]


def variation(shape: tuple[int, ...], smoothing: float) -> objectives.TotalVariation:
    """The paper's TV, less a constant: on a grid of unit spacing, differences are not per mm."""
    return objectives.TotalVariation(Grid(shape, spacing=1.0), smoothing=smoothing)


class PrintedStop:
    """Rule (17). `optim.RelativeChange` would check the point, and go on if it is no minimum."""

    def __init__(self) -> None:
        self.last_norm = 0.0

    def __call__(self, state: optim.State) -> str | None:
        met = state.iteration and state.distance <= 1e-4 * self.last_norm
        self.last_norm = float(state.x.norm())
        return "rule (17)" if met else None


class Study:
    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.grid = box(shape, EXTENT)
        self.scan = Scan.of(phantoms.cirs(self.grid), self.grid, VIEWS)
        self.scale = self.scan.misfit_scale()

    def solve(
        self,
        name: str,
        level: float,
        penalty: objectives.Objective | None,
        log_dir: Path | None = None,
    ) -> Trace:
        """50 iterations without a penalty; with one, until rule (17) is met or for 100."""
        data = noisy(self.scan.expected, level)
        objective = self.scale * objectives.LeastSquares(self.scan.model, data)
        options: dict = {"max_iter": 50}
        if penalty is not None:
            objective = objective + penalty
            options = {"max_iter": 100, "stop": PrintedStop()}
        trace = self.scan.trace(log_dir)
        trace.keep = [10]
        method = optim.Descent(DIRECTIONS[name], optim.Armijo())
        minimize(objective, self.scan.start, method, callback=trace, **options)
        return trace


def compare(
    study: Study, levels: list[float], penalty: objectives.Objective | None, runs: Path
) -> Panels:
    return {
        f"{level:g}": {
            name: study.solve(name, level, penalty, runs / f"{level:g}" / name)
            for name in DIRECTIONS
        }
        for level in levels
    }


def scores(trace: Trace, early: int = 10) -> dict:
    return {
        "early": trace.at(early),
        "best": trace.at(trace.best),
        "last": trace.at(trace.result.iterations),
        "reason": trace.result.reason,
    }


def table(panels: Panels, *, penalised: bool) -> dict:
    return {
        level: {
            name: scores(trace, 3 if level == "0.001" and not penalised else 10)
            for name, trace in row.items()
        }
        for level, row in panels.items()
    }


def draw(study: Study, plain: Panels, penalised: dict[str, Panels], out: Path) -> None:
    """Figures 2 to 6."""
    truth = study.scan.model.expand(study.scan.truth)
    tissues = {"adipose": truth[0], "glandular": truth[1]}
    monitor.plot_images(tissues, out / "phantom.png", grid=study.grid, limits=(0, 1))
    cases = {"no penalty": plain} | {f"β = {beta}": panels for beta, panels in penalised.items()}
    curves = {
        f"{label}, noise {level}": row
        for label, panels in cases.items()
        for level, row in panels.items()
    }
    plot_errors(curves, out, "error")
    adipose = {
        label: {"truth": truth[0]}
        | {name: 1 - t.kept.get(10, t.result.x)[0] for name, t in panels[f"{SHOWN:g}"].items()}
        for label, panels in cases.items()
    }
    # The part of the middle slice that holds the specks and the masses.
    layers, rows, _ = study.grid.shape
    part = layers // 2, slice(3 * rows // 8, 7 * rows // 8)
    images = {label: {name: x[part] for name, x in row.items()} for label, row in adipose.items()}
    title = "Adipose weights after 10 iterations, noise 5e-4"
    monitor.plot_images(images, out / "details.png", limits=(0.3, 0.55), title=title)


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    study = Study((5, 32, 32) if args.quick else (11, 128, 128))
    levels = [SHOWN] if args.quick else [1e-4, SHOWN, 1e-3]
    weights = [0.05] if args.quick else [0.015, 0.05, 0.15, 0.5, 1.5, 5.0]
    penalties = {f"{beta:g}": variation(study.grid.shape, beta) for beta in SMOOTHINGS}
    plain = compare(study, levels, None, args.out / "runs" / "plain")
    penalised = {
        beta: compare(study, levels, PRINTED_WEIGHT * penalty, args.out / "runs" / "tv" / beta)
        for beta, penalty in penalties.items()
    }
    draw(study, plain, penalised, args.out)

    def nlcg(penalty: objectives.Objective) -> dict:
        return scores(study.solve("NLCG", SHOWN, penalty))

    per_mm = objectives.TotalVariation(study.grid, smoothing=SMOOTHINGS[0])
    results = {
        "start_error": plain[f"{SHOWN:g}"]["AG"].errors[0],
        "open_beam": study.scale**0.5,
        "table1": table(plain, penalised=False),
        "table2": {beta: table(panels, penalised=True) for beta, panels in penalised.items()},
        "sweep": {
            label: {f"{weight:g}": nlcg(weight * penalty) for weight in weights}
            for label, penalty in (penalties | {"per mm": per_mm}).items()
        },
        # Dividing the data by the open beam is the same as multiplying the weight by its square.
        "open_beam_1": {
            beta: nlcg(PRINTED_WEIGHT * study.scale * penalty)
            for beta, penalty in penalties.items()
        },
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
