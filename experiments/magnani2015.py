"""Magnani (2015): an L1 data term with total variation, on the linear tomosynthesis model.

Alternating minimisation (ADM) against scaled gradient projection (SGP): errors, slices, profiles,
early iterates, and the SNR in each layer and in a region of the background.
"""

from pathlib import Path

import torch
from torch import Tensor

import _study
from _tomosynthesis import Trace, box, noisy, plot_errors, projector
from ctorch import Grid, methods, minimize, monitor, objectives, phantoms

EXTENT = (15.0, 64.0, 64.0)
VIEWS = 13
NOISE = 1e-3
# The thesis weighs the data term by 50.
STRENGTH = 1 / 50
# In standard deviations of the noise. At 1, ADM hardly moves.
DATA_SMOOTHING = 4
TV_SMOOTHING = 1e-2
# Where its ADM stood after 10, 30 and 60 of the 2600 seconds that 2000 iterations took.
EARLY = (8, 23, 46)


def solve(grid: Grid, truth: Tensor, max_iter: int, out: Path) -> dict[str, Trace]:
    A = projector(grid, VIEWS)
    data = noisy(A(truth), NOISE)
    smoothing = DATA_SMOOTHING * NOISE * float(data.square().mean().sqrt())
    ones = torch.ones_like(truth)
    start = ones * (data.sum() / A(ones).sum())
    traces = {
        name: Trace(truth, log_dir=out / "runs" / name, keep=EARLY) for name in ("ADM", "SGP")
    }
    methods.alternating_minimization(
        A,
        data,
        start,
        strength=STRENGTH,
        data_smoothing=smoothing,
        tv_smoothing=TV_SMOOTHING,
        inner_iter=5,
        max_iter=max_iter // 5,
        callback=traces["ADM"],
    )
    objective = objectives.LeastAbsolute(A, data, smoothing=smoothing)
    objective += STRENGTH * objectives.TotalVariation(grid, smoothing=TV_SMOOTHING)
    minimize(objective, start, "sgp", bounds=(0, None), max_iter=max_iter, callback=traces["SGP"])
    return traces


def draw(grid: Grid, truth: Tensor, traces: dict[str, Trace], out: Path) -> None:
    volumes = {"truth": truth} | {name: trace.result.x for name, trace in traces.items()}
    middle, limits = grid.shape[0] // 2, (0.4, 1.0)
    layers = {
        name: {f"layer {z + 1}": x[z] for z in range(middle - 2, middle + 3)}
        for name, x in volumes.items()
    }
    monitor.plot_images(layers, out / "layers.png", grid=grid, limits=limits)
    early = {name: {f"iteration {k}": x for k, x in t.kept.items()} for name, t in traces.items()}
    monitor.plot_images(early, out / "early.png", grid=grid, limits=limits)
    rows = {"fibres": 0.24, "specks": 0.5, "masses": 0.75}
    profiles = {
        f"{what}, layer {z + 1}": {n: x[z, int(at * grid.shape[1])] for n, x in volumes.items()}
        for z in (middle, middle + 1)
        for what, at in rows.items()
    }
    monitor.plot_curves(profiles, out / "profiles.png", xlabel="column")
    plot_errors({"": traces}, out, "error")


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    grid = box((7, 32, 32) if args.quick else (15, 128, 128), EXTENT)
    truth = phantoms.cirs(grid)[1]
    traces = solve(grid, truth, 120 if args.quick else 2000, args.out)
    draw(grid, truth, traces, args.out)

    # A strip between the specks and the masses.
    _, y, x = grid.axes()
    background = ((y - 0.125 * EXTENT[1]).abs() < 0.04 * EXTENT[1])[:, None] & (x.abs() < 20)
    results: dict = {"start_error": traces["ADM"].errors[0]}
    for name, trace in traces.items():
        found = trace.result.x
        results[name] = trace.at(trace.result.iterations) | {
            "status": trace.result.status,
            "best": trace.at(trace.best),
            "early": [trace.at(k) for k in EARLY],
            "snr": monitor.per_layer(monitor.snr, found, truth),
            "snr_in_region": monitor.per_layer(monitor.snr, found, truth, region=background),
        }
    layers = list(range(1, grid.shape[0] + 1))
    curves = {
        title: {name: (layers, results[name][key]) for name in traces}
        for title, key in (("whole layer", "snr"), ("background region", "snr_in_region"))
    }
    monitor.plot_curves(curves, args.out / "snr.png", xlabel="layer", ylabel="SNR (dB)")
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
