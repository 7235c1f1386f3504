"""Magnani (2015): an L1 data term with total variation, on the linear tomosynthesis model.

Alternating minimisation (ADM) against scaled gradient projection (SGP), at the printed settings
and at ours: errors, slices, profiles, early iterates, and the SNR in each layer and in a region of
the background. The thesis does not give its grey scale, so its settings run on two.
"""

from pathlib import Path

import torch
from torch import Tensor

import _study
from _tomosynthesis import box, noisy, projector
from _trace import Trace, plot_errors
from ctorch import Grid, methods, minimize, monitor, objectives, optim, phantoms
from ctorch.optim.barzilai_borwein import ClippedBarzilaiBorwein

VIEWS = 13
NOISE = 1e-3
MU, BETA_1, BETA_2 = 50.0, 0.3, 0.1
# (2.3), divided by μ.
PRINTED_ADM = {
    "strength": 1 / MU,
    "data_smoothing": MU / BETA_2,
    "tv_smoothing": 1 / BETA_1,
    "inner_iter": 50,
    "carry_inner_iter": True,
}
PRINTED_SGP = optim.Descent(
    ClippedBarzilaiBorwein(
        scaling=10.0, threshold=0.15, window=1, first=1e-2, shortest=1e-3, longest=1e7
    ),
    optim.Armijo(decrease=1e-4, shrink=0.4, window=25),
)
# The thesis only calls it small.
TV_SMOOTHING = 1e-2
# Where the thesis stood after 10, 30 and 60 s, if all its iterations took equally long.
EARLY = {"ADM": (8, 23, 46), "SGP": (6, 17, 34)}
# The projections after which the methods' speeds are compared.
BUDGETS = (100, 1000)


class Case:
    """The phantom with grey values up to `white`, its data, and a trace for each method."""

    def __init__(self, grid: Grid, white: float, log_dir: Path) -> None:
        self.grid, self.white = grid, white
        self.A, truth = projector(grid, VIEWS), white * phantoms.cirs(grid)[1]
        self.data = noisy(self.A(truth), NOISE)
        # The printed start, f ← g, has the wrong size.
        ones = torch.ones_like(truth)
        self.start = ones * (self.data.sum() / self.A(ones).sum())
        self.traces = {
            name: Trace(truth, log_dir=log_dir / name, keep=early) for name, early in EARLY.items()
        }

    def adm(self, **options) -> None:
        methods.alternating_minimization(
            self.A, self.data, self.start, callback=self.traces["ADM"], **options
        )

    def sgp(self, method: optim.Method | str, data_smoothing: float, **options) -> None:
        # The thesis gives SGP no weight, so it takes that of ADM.
        objective = objectives.LeastAbsolute(self.A, self.data, smoothing=data_smoothing)
        objective += objectives.TotalVariation(self.grid, smoothing=TV_SMOOTHING) / MU
        trace = self.traces["SGP"]
        minimize(objective, self.start, method, bounds=(0, None), callback=trace, **options)


def as_printed(case: Case, share: float) -> Case:
    """The printed settings, for `share` of the thesis's iterations."""
    case.traces["ADM"].patience = 1
    case.adm(max_iter=round(2000 * share), **PRINTED_ADM)
    # (3.11) does not smooth the 1-norm; this is a few times the data's rounding error.
    case.sgp(PRINTED_SGP, 1e-6 * case.white, max_iter=round(1553 * share), stop=has_stopped)
    return case


def has_stopped(state: optim.State) -> str | None:
    return "x moved by less than 1e-8" if state.iteration and state.distance < 1e-8 else None


def ours(case: Case, share: float) -> Case:
    """One pair of smoothings for both methods, and about as many projections."""
    # At one standard deviation of the noise, ADM hardly moves.
    smoothing = 4 * NOISE * float(case.data.square().mean().sqrt())
    case.adm(
        strength=1 / MU,
        data_smoothing=smoothing,
        tv_smoothing=TV_SMOOTHING,
        inner_iter=5,
        max_iter=round(400 * share),
    )
    case.sgp("sgp", smoothing, max_iter=round(2000 * share))
    return case


def scores(grid: Grid, trace: Trace) -> dict:
    # A strip between the specks and the masses.
    _, y, x = (axis / length for axis, length in zip(grid.axes(), grid.extent, strict=True))
    background = ((y - 0.125).abs() < 0.04)[:, None] & (x.abs() < 0.3)
    found, history = trace.result.x, trace.result.history
    within = {
        budget: max(r.iteration for r in history if r.evaluations + r.gradients <= budget)
        for budget in BUDGETS
    }
    return trace.at(trace.result.iterations) | {
        "reason": trace.result.reason,
        "best": trace.at(trace.best),
        "within_projections": {budget: trace.errors[k] for budget, k in within.items()},
        "snr": monitor.per_layer(monitor.snr, found, trace.truth),
        "snr_in_region": monitor.per_layer(monitor.snr, found, trace.truth, region=background),
    }


def draw(case: Case, label: str, out: Path) -> None:
    """The slices and profiles of both methods, at the end and early on."""
    grid, traces = case.grid, case.traces
    truth = {"truth": traces["ADM"].truth}
    final = truth | {name: trace.result.x for name, trace in traces.items()}
    # A run that has ended stays where it is.
    early = {
        name: {
            seconds: trace.kept.get(k, trace.result.x)
            for seconds, k in zip((10, 30, 60), EARLY[name], strict=True)
        }
        for name, trace in traces.items()
    }
    middle = grid.shape[0] // 2
    style: dict = {"grid": grid, "limits": (0.4 * case.white, case.white)}
    layers = {
        name: {f"layer {z + 1}": x[z] for z in range(middle - 2, middle + 3)}
        for name, x in final.items()
    }
    monitor.plot_images(layers, out / f"{label}_layers.png", **style)
    images = {name: {f"as after {s} s": x for s, x in row.items()} for name, row in early.items()}
    monitor.plot_images(images, out / f"{label}_early.png", **style)
    halfway = truth | {name: row[30] for name, row in early.items()}
    shown = {
        f"layer {middle + 1}": (final, middle),
        f"layer {middle + 2}": (final, middle + 1),
        f"layer {middle + 1} as after 30 s": (halfway, middle),
    }
    profiles = {
        f"{what}, {title}": {name: row_of(x[z], at) for name, x in volumes.items()}
        for title, (volumes, z) in shown.items()
        for what, at in {"fibres": 0.24, "specks": 0.5, "masses": 0.75}.items()
    }
    monitor.plot_curves(profiles, out / f"{label}_profiles.png", xlabel="column")


def row_of(layer: Tensor, fraction: float) -> Tensor:
    return layer[int(fraction * len(layer))]


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    shape, share = ((7, 32, 32), 0.03) if args.quick else ((15, 128, 128), 1.0)
    # The thesis's voxels are cubes. With sides of 1, TV per mm is TV on plain differences.
    grid, runs = box(shape, shape), args.out / "runs"
    cases = {
        "printed": as_printed(Case(grid, 1.0, runs / "printed"), share),
        "printed_255": as_printed(Case(grid, 255.0, runs / "printed_255"), share),
        "ours": ours(Case(grid, 1.0, runs / "ours"), share),
    }
    for label in ["printed"] if args.quick else cases:
        draw(cases[label], label, args.out)
    plot_errors({label: case.traces for label, case in cases.items()}, args.out, "error")
    results = {
        label: {name: scores(grid, trace) for name, trace in case.traces.items()}
        for label, case in cases.items()
    }
    layers = list(range(1, shape[0] + 1))
    curves = {
        f"{label}, {title}": {name: (layers, found[key]) for name, found in row.items()}
        for title, key in (("whole layer", "snr"), ("background", "snr_in_region"))
        for label, row in results.items()
    }
    monitor.plot_curves(curves, args.out / "snr.png", xlabel="layer", ylabel="SNR (dB)")
    start_error = cases["printed"].traces["ADM"].errors[0]
    return _study.save_results(args.out, {"start_error": start_error, **results})


if __name__ == "__main__":
    main()
