"""`reconstruct`: from a model and data to an image, with every choice made and reported."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_choice, require_positive
from ctorch.methods.ledger import Ledger
from ctorch.methods.noise import Discrepancy
from ctorch.methods.recipes import choose_recipe, choose_start
from ctorch.methods.run import Halted, Progress, Run
from ctorch.methods.scaling import with_penalty
from ctorch.methods.strength import MAX_TRIALS, RULES, Trial
from ctorch.methods.task import Task, pose
from ctorch.objectives import Objective
from ctorch.optim import Method, Result
from ctorch.optim.front import require_count
from ctorch.physics import ForwardModel

Watcher = Callable[[Progress], Any]

_TRIAL_ITERATIONS = 60
_FINAL_ITERATIONS = 300
_LARGE_FINAL_ITERATIONS = 100
# Unknowns times views. Beyond it a search takes minutes, and "auto" goes by the noise alone.
_LARGE = 2e7
# The solves of the longest search, and the final one counted twice.
_SOLVES = 2 * MAX_TRIALS + 2


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What `reconstruct` used. Passing `strength` back to it skips the search."""

    noise: str
    #: One value a bin, as `estimate_noise` defines it; the mean, if it was given by pixel.
    noise_level: tuple[float, ...]
    constraint: str
    penalty: str
    strength: float
    #: "given", "noise", "discrepancy" or "gcv".
    strength_rule: str
    trials: tuple[Trial, ...]
    method: str
    start: str

    def __str__(self) -> str:
        meaning = "variance over mean" if self.noise == "poisson" else "deviation"
        levels = ", ".join(f"{level:.3g}" for level in self.noise_level)
        how = {"given": "as given", "noise": "from the noise level"}.get(
            self.strength_rule, f"by {self.strength_rule} in {len(self.trials)} trials"
        )
        penalty = f"{self.penalty}, strength {self.strength:.3g} {how}"
        return (
            f"noise: {self.noise}, {meaning} {levels}\n"
            f"constraint: {self.constraint}\n"
            f"penalty: {'none' if self.penalty == 'none' else penalty}\n"
            f"method: {self.method}, start: {self.start}"
        )


@dataclass(kw_only=True)
class Reconstruction(Result):
    """A `Result` whose `x` is the image and whose `history` runs through all the solves."""

    choices: Choices = field(repr=False)
    #: Twice the data term over the number of data: about one when only noise is left.
    misfit: float


@torch.no_grad()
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
) -> Reconstruction:
    """`ctorch.reconstruct`, which describes the arguments, without its monitors."""
    if isinstance(strength, str):
        require_choice("strength", strength, ("auto", *RULES))
    else:
        require_positive("strength", strength := float(strength), or_zero=True)
    if max_iter is not None:
        require_count("max_iter", max_iter, least=0)
    if noise is None:
        noise = "poisson" if isinstance(model, ForwardModel) else "gaussian"
    task = pose(
        model,
        data,
        noise=noise,
        noise_level=noise_level,
        constraint=constraint,
        support=support,
        mask=mask,
    )
    start_name, x0 = choose_start(task) if start is None else ("given", task.unknowns(start))
    penalty = "tv" if penalty == "auto" else penalty
    task = with_penalty(task, penalty, x0)
    recipe = choose_recipe(task, method, x0)

    names = {
        "noise": noise,
        "constraint": _name(constraint),
        "penalty": _name(penalty),
        "method": recipe.name,
    }
    ledger = _open_ledger(task, x0, names | {"strength": str(strength)}, strength, max_iter)
    if resume is not None:
        ledger = ledger.resumed(resume)
    callbacks = [] if callback is None else [callback] if callable(callback) else list(callback)
    run = Run(task, recipe, ledger, math.inf if max_iter is None else max_iter, callbacks)
    result, chosen = _carry_out(run, strength)

    term = task.term
    level = task.noise_level.expand_as(term.data).reshape(-1, *term.operator.geometry.shape)
    choices = Choices(
        **names,
        noise_level=tuple(each.mean(dtype=torch.float64).item() for each in level),
        strength=chosen,
        strength_rule=ledger.rule,
        trials=tuple(ledger.trials),
        start=start_name,
    )
    parts = result.state.point.parts if result.state else []
    misfit = 2 * term.value_at(result.x, parts[:1] or term.linear_parts(result.x)) / task.count
    outcome = result.value, result.status, result.reason, ledger.history
    return Reconstruction(task.image(result.x), *outcome, choices=choices, misfit=misfit)


def _open_ledger(
    task: Task, x0: Tensor, settings: dict[str, str], strength: str | float, max_iter: int | None
) -> Ledger:
    iterations = (
        _TRIAL_ITERATIONS if max_iter is None else min(max_iter // _SOLVES, _TRIAL_ITERATIONS)
    )
    if not isinstance(strength, str):
        rule = "given"
    elif task.penalty is None:
        if strength == "gcv":
            raise ValueError("strength='gcv' needs a penalty, got None")
        rule = "discrepancy"
    elif strength == "auto":
        rule = "noise" if _is_large(task) or iterations < _TRIAL_ITERATIONS / 2 else "gcv"
    elif iterations < 5:
        raise ValueError(
            f"strength={strength!r} needs max_iter of {5 * _SOLVES} or more, got {max_iter}"
        )
    else:
        rule = strength
    data = task.term.data
    checksum = task.term.total(
        sum(view.double().square().sum() for view in data.reshape(-1).split(1 << 20))
    )
    text = ", ".join(f"{name}={value}" for name, value in settings.items())
    return Ledger(f"{text}, shape={tuple(x0.shape)}", checksum.item(), rule, iterations, x0)


def _carry_out(run: Run, strength: str | float) -> tuple[Result, float]:
    """The last solve's result, and the strength that it had."""
    task, ledger = run.task, run.ledger
    stop = list(run.recipe.stop)
    chosen = task.unit_strength if isinstance(strength, str) else strength
    try:
        if task.penalty is None:
            chosen, stop = (
                0.0,
                [*stop, Discrepancy(task.term)] if isinstance(strength, str) else stop,
            )
        elif ledger.rule in RULES:
            rule = RULES[ledger.rule](task)
            run.search(rule)
            chosen = rule.choose(ledger.trials)
        usual = _LARGE_FINAL_ITERATIONS if _is_large(task) else _FINAL_ITERATIONS
        return run.finish(chosen, usual if run.max_iter == math.inf else run.max_iter, stop), chosen
    except Halted as halt:
        return halt.result, halt.strength
    except KeyboardInterrupt:  # between two solves
        return Result(ledger.image, math.nan, "interrupted", "interrupted", []), chosen


def _is_large(task: Task) -> bool:
    views = task.term.total(task.term.data.new_tensor(len(task.term.operator.geometry)))
    return task.flat.numel() * views.item() > _LARGE


def _name(choice: Any) -> str:
    if isinstance(choice, tuple | list):
        return f"({', '.join('array' if getattr(v, 'ndim', 0) else str(v) for v in choice)})"
    if isinstance(choice, Objective):
        return choice.name
    return (
        choice if isinstance(choice, str) else "none" if choice is None else type(choice).__name__
    )
