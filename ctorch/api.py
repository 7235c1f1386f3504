"""`reconstruct`, with the monitors that the methods below may not import."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from ctorch import monitor
from ctorch.methods import reconstruction
from ctorch.methods.reconstruction import Reconstruction, Watcher
from ctorch.objectives import Objective
from ctorch.optim import Method


def reconstruct(
    model: Any,
    data: Any,
    *,
    noise: str | None = None,
    noise_level: Any = None,
    mask: Any = None,
    constraint: Any = "nonnegative",
    support: Any = None,
    penalty: str | Objective | None = "auto",
    strength: str | float = "auto",
    method: str | Method | None = None,
    start: Any = None,
    max_iter: int | None = None,
    callback: Watcher | Sequence[Watcher] | None = None,
    resume: Mapping[str, Any] | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    truth: Any = None,
) -> Reconstruction:
    """Minimise `misfit(model(x), data) + strength · penalty(x)` over the constraint.

    The result's `choices` tell what was picked for all that was left open. Ctrl-C returns the
    current image, with the status "interrupted".

    Args:
        model: a `PolyenergeticModel`, an `EmissionModel`, or a `Projector` for line integrals.
        noise: `"poisson"`, the default for a model, or `"gaussian"`, that for a projector.
        noise_level: the Gaussian deviation, or the variance over the mean of Poisson data. It
            broadcasts against the data, and is estimated from them by default.
        mask: false for pixels to ignore.
        constraint: `"nonnegative"`, `"simplex"`, `(low, high)`, a `Constraint` or None.
        support: of the grid's shape; true inside the object, or each voxel's filled fraction.
        penalty: `"tv"`, `"tikhonov"` (on the gradient), `"l1"`, `"quadratic"`, `"logcosh"`, an
            `Objective` or None; `"auto"` is `"logcosh"` for emission data and else `"tv"`. The
            named ones are scaled so that a strength of 1 about balances the noise. With None, the
            iterations stop by the discrepancy principle, unless `strength` is 0.
        strength: a number, `"gcv"`, `"discrepancy"`, or `"auto"`, which is `"gcv"`, except
            that it follows from the noise level alone for emission data, several unknown materials,
            a large problem or a small `max_iter`.
        method: a name as for `minimize`, or a `Method`. For emission data also `"saga"`,
            `"mlem"`, `"osem"`, `"osl"` or `"sps"`.
        start: the first image.
        max_iter: a limit to the iterations of all solves together.
        callback: called with a `Progress` after every iteration. Returning True stops the run.
        resume: a `Progress.state_dict()`. The run goes on to the same result as an unbroken one.
        progress: show a progress bar.
        log_dir: a folder for TensorBoard's scalars and slices.
        truth: the true image, whose errors are then logged there. It has no effect on the result.
    """
    if truth is not None and log_dir is None:
        raise ValueError("truth is only logged, so it needs a log_dir; got none")
    callbacks = [] if callback is None else [callback] if callable(callback) else list(callback)
    with ExitStack() as stack:
        if progress:
            callbacks.insert(0, stack.enter_context(monitor.ProgressBar()))
        if log_dir is not None:
            grid = getattr(getattr(model, "projector", model), "grid", None)
            logger = monitor.TensorBoardLogger(log_dir, truth=truth, grid=grid)
            callbacks.insert(0, stack.enter_context(logger))
        return reconstruction.reconstruct(
            model,
            data,
            noise=noise,
            noise_level=noise_level,
            mask=mask,
            constraint=constraint,
            support=support,
            penalty=penalty,
            strength=strength,
            method=method,
            start=start,
            max_iter=max_iter,
            resume=resume,
            callback=callbacks,
        )
