"""What the chapters record of a run, for their tables, their pictures and TensorBoard."""

import time
from dataclasses import replace

import torch

import ctorch
from _trace import Trace
from ctorch import monitor
from ctorch.monitor.events import EventFile
from spectral_ct.scenes import timed

MEASURES = {
    "relative": monitor.relative_error,
    "mse": monitor.mse,
    "psnr": monitor.psnr,
    "ssim": monitor.ssim,
}


class MaterialTrace(Trace):
    """Also each material's `measures` at every iteration, logged in a folder of its name.

    `to_weights` gives the material weights, for a method whose unknowns are something else.
    """

    def __init__(self, scene, log_dir, *, measures=("relative",), to_weights=None):
        super().__init__(scene.truth, log_dir=log_dir)
        self.scene, self.log_dir, self.to_weights = scene, log_dir, to_weights
        self.curves = {measure: {name: [] for name in scene.materials} for measure in measures}

    def start(self, problem, max_iter):
        super().start(problem, max_iter)
        self.logs = {name: EventFile(str(self.log_dir / name), 0) for name in self.scene.materials}

    def __call__(self, state):
        if self.to_weights:
            state = replace(state, point=replace(state.point, x=self.to_weights(state.x)))
        super().__call__(state)
        self.measure(state)
        self._resumed = time.process_time()

    def measure(self, state):
        for name, x, truth in zip(self.scene.materials, state.x, self.truth, strict=True):
            scalars = {}
            for measure, curves in self.curves.items():
                scalars[f"error/{measure}"] = MEASURES[measure](x, truth)
                curves[name].append(scalars[f"error/{measure}"])
            self.logs[name].add_scalars(scalars, state.iteration)

    def finish(self, result):
        super().finish(result)
        for log in self.logs.values():
            log.close()

    def report(self):
        errors = self.curves["relative"]
        return {
            "start": {name: curve[0] for name, curve in errors.items()},
            "errors": {name: curve[-1] for name, curve in errors.items()},
            "iterations": self.result.iterations,
            "best_errors": {name: curve[self.best] for name, curve in errors.items()},
            "best_iteration": self.best,
            "cpu_seconds": self.seconds[-1],
        }


class GradientTrace(MaterialTrace):
    """Also the norm of the whole gradient, which stays above zero at a minimum on the bounds."""

    def start(self, problem, max_iter):
        super().start(problem, max_iter)
        self.objective, self.gradient_norms = problem.objective, []

    def measure(self, state):
        super().measure(state)
        with torch.enable_grad():
            x = state.x.detach().requires_grad_()
            self.gradient_norms.append(torch.autograd.grad(self.objective(x), x)[0].norm().item())


def random_start(scene, seed=0):
    return torch.rand(scene.truth.shape, generator=torch.Generator().manual_seed(seed))


def by_default(scene, model, data, log_dir, **options):
    """`reconstruct`'s weights, and a report on them."""
    found, seconds = timed(
        ctorch.reconstruct, model, data, log_dir=log_dir, truth=scene.truth, **options
    )
    report = {"errors": scene.errors(found.x), "iterations": found.iterations}
    return found.x, report | {"cpu_seconds": seconds}


def plot_runs(scene, traces, stem, others=None):
    """The last weights of each run and of `others` below the truth, and the runs' errors."""
    maps = {"truth": scene.truth} | {name: trace.result.x for name, trace in traces.items()}
    rows = {name: scene.images(x) for name, x in (maps | (others or {})).items()}
    monitor.plot_images(rows, f"{stem}.png", grid=scene.grid, limits=(0, 1.1))
    curves = {name: trace.curves["relative"] for name, trace in traces.items()}
    monitor.plot_curves(curves, f"{stem}_errors.png", ylabel="relative error", yscale="log")
