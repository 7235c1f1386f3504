"""Everything gives the CPU's result on a second device, which `stand_in_device` provides.

Each scenario runs with everything moved there, and again with the model left on the CPU. Then it
must either work all the same, or raise a ValueError that says what to move. To add a scenario, add
a line to `SCENARIOS`.
"""

import copy
import json
import re
import subprocess
import sys
import traceback
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import ctorch
import stand_in_device
from ctorch import geometry, learn, methods, objectives, operators, optim, physics
from released import objects, runs, scenes, stored
from released.runs import ONE_MATERIAL, THREE, TWO
from released.scenes import GRID, emission, linear, pattern

pytestmark = pytest.mark.slow


class Place(NamedTuple):
    """Where a scenario puts its tensors, and where its model."""

    device: torch.device | str
    model_device: torch.device | str

    def __call__(self, value):
        """Moves the tensors and modules in `value`."""
        return tree_map_only((torch.Tensor, torch.nn.Module), lambda v: v.to(self.device), value)

    def scene(self, build):
        model, data, truth = build()
        return model.to(self.model_device), self(data), self(truth)


def reconstruct(scene, max_iter=2, **options):
    def run(place, **more):
        model, data, _ = place.scene(scene)
        return ctorch.reconstruct(model, data, max_iter=max_iter, **place(options), **more).x

    return run


def resume(scene, **options):
    """Interrupts a run on the CPU and one on the device, and resumes both on the device."""
    whole = reconstruct(scene, max_iter=2, **options)

    def run(place):
        states = []

        def interrupt(progress):
            if progress.iteration == 1:
                states.append(copy.deepcopy(progress.state_dict()))
            return progress.iteration == 1

        whole(Place("cpu", "cpu"), callback=interrupt)
        whole(place, callback=interrupt)
        return [whole(place, resume=state) for state in states]

    return run


def objective_of(place, scene, term=objectives.Poisson, penalty=objectives.Quadratic, **options):
    """An objective, and a start for it."""
    model, data, truth = place.scene(scene)
    objective = term(model, data, **place(options))
    if penalty is not None:
        objective = objective + 0.5 * place(penalty(GRID))
    return objective, truth / 2 + 0.1


def minimize(method, scene, *, constraint=None, preconditioner=None, **options):
    def run(place):
        objective, start = objective_of(place, scene, **options)
        given = {"constraint": constraint or optim.Bounds(0.0), "preconditioner": preconditioner}
        return ctorch.minimize(objective, start, method, max_iter=2, **given).x

    return run


def call(function, scene):
    """`function(model, data)`."""
    return lambda place: function(*place.scene(scene)[:2])


def differentiate(scene):
    def run(place):
        model, _, truth = place.scene(scene)
        data = model[1::2](truth.requires_grad_())
        return data, torch.autograd.grad(data.square().sum(), truth)

    return run


def network(build, inputs, scene=TWO):
    """The output and the gradients of `build(model)` for `inputs(model, data, truth)`."""

    def run(place):
        module = place(objects.trained(build(scene().model)))
        output = module(*inputs(*place.scene(scene)))
        return output, torch.autograd.grad(output.square().sum(), list(module.parameters()))

    return run


def unrolled(method, **parts):
    def build(_):
        made = {name: make() for name, make in parts.items()}
        return learn.Unrolled(method, steps=2, step_size=0.01, **made)

    return network(build, lambda model, y, x: (objectives.LeastSquares(model, y, log=True), x / 2))


def ramp(place):
    term, x = objective_of(place, TWO, penalty=None)
    return learn.RampPreconditioner(term, x)(x)


def implicit_gradient(place):
    term, x = objective_of(place, linear, objectives.LeastSquares, penalty=None)
    strength = x.new_tensor(300.0).requires_grad_()
    solution = learn.argmin(term + strength * place(objectives.Tikhonov(GRID)), x, tol=1e-8)
    return solution, torch.autograd.grad(solution.sum(), strength)


def decompose(model, data):
    return methods.decompose(data, model.attenuation, model.response, max_iter=4)


def second_step(model, data):
    whitened, paths = methods.second_step(model.projector, decompose(model, data))
    return ctorch.reconstruct(whitened, paths, noise="gaussian", noise_level=1.0, max_iter=2).x


def cone_beam():
    scan = geometry.cone_beam(
        angles_deg=range(0, 360, 45),
        detector_shape=(5, 6),
        pixel_size=6.0,
        source_to_axis=100.0,
        source_to_detector=150.0,
    )
    A, truth = ctorch.Projector(ctorch.Grid((2, 4, 4), spacing=4.0), scan), pattern(2, 4, 4)
    return A, A(truth) + 0.1 * scenes.noise(*scan.shape), truth


def fbp_of_a_wide_object(**options):
    """With a dead column."""

    def run(place):
        scan = geometry.cone_beam(
            angles_deg=range(0, 720, 40),
            detector_shape=(3, 12),
            pixel_size=4.0,
            source_to_axis=100.0,
            source_to_detector=150.0,
            **options,
        )
        A = ctorch.Projector(ctorch.Grid((2, 4, 4), spacing=4.0), scan).to(place.model_device)
        data = (1 - torch.linspace(-0.7, 0.7, 12).double() ** 2).sqrt().repeat(18, 3, 1)
        return methods.fbp(A, place(data), mask=torch.arange(12) != 5)

    return run


def per_view():
    return TWO(factors=pattern(12, 1), background=50 * pattern(3, 12, 12))


def staged(scene):
    """The scene seen through every stage that keeps the rays."""

    def build():
        primary, data, truth = scene()
        scan = getattr(primary, "projector", primary).geometry
        stages = (
            physics.Scatter(scan, fraction=0.1, fwhm=40.0),
            physics.Blur(scan, fwhm=5.0),
            physics.Blur(scan, kernel=[1.0, 9.0, 2.0]),
            physics.Blur(scan, mtf=([0.0, 1.0], [1.0, 0.5])),
            physics.Gain(scan, 0.9, by_view=1 + pattern(12) / 50, offset=0.1),
        )
        return physics.DetectorModel(primary, *stages), data, truth

    return build


def averaged():
    model, data, truth = TWO()
    area = physics.RayAverage(model.projector.geometry)
    A = ctorch.Projector(GRID, area.rays)
    primary = ctorch.PolyenergeticModel(A, model.attenuation, model.response)
    return physics.DetectorModel(primary, area), data, truth


def hooked():
    model, data, truth = ONE_MATERIAL()
    model.register_forward_hook(lambda _, __, y: y + 0.01 * y.mean(-1, keepdim=True))
    return model, data, truth


def resolution():
    model, data, truth = emission()
    A = model.projector @ operators.GaussianBlur(GRID, 6.0)
    return ctorch.EmissionModel(A, model.factors, model.background), data, truth


MASK, SUPPORT = {"mask": scenes.mask()}, {"support": scenes.support()}
SIMPLEX = {"constraint": "simplex"}
SQUARES = {"term": objectives.LeastSquares}
PROBLEMS = {
    "linear": (linear, {}),
    "one-material": (ONE_MATERIAL, {}),
    "simplex-of-two": (TWO, SIMPLEX),
    "simplex-of-three": (THREE, SIMPLEX),
    "two-materials": (TWO, {}),
    "emission": (emission, {}),
}
SCENARIOS = {
    **{name: reconstruct(scene, **given) for name, (scene, given) in PROBLEMS.items()},
    **{
        f"{name}-mask-support": reconstruct(scene, **given, **MASK, **SUPPORT)
        for name, (scene, given) in PROBLEMS.items()
    },
    **{f"{name}-resume": resume(scene, **given) for name, (scene, given) in PROBLEMS.items()},
    **{
        f"emission-{method}": reconstruct(emission, method=method)
        for method in ("mlem", "osem", "osl", "sps", "lbfgs", "lbfgsb")
    },
    **{
        f"penalty-{penalty}": reconstruct(linear, penalty=penalty)
        for penalty in ("tikhonov", "l1", "quadratic", "logcosh", None)
    },
    "stages-simplex": reconstruct(staged(TWO), **SIMPLEX),
    "stages-emission": reconstruct(staged(emission)),
    "ray-average": resume(averaged),
    "hooked": reconstruct(hooked),
    "resolution-rdp": reconstruct(resolution, penalty="rdp"),
    "operator-norm": call(lambda A, y: y.new_tensor(A.norm(y[:8, :8])), linear),
    "cone-beam": reconstruct(cone_beam),
    "per-view-factors": reconstruct(per_view),
    "gaussian-counts": reconstruct(ONE_MATERIAL, noise="gaussian"),
    "given-start-and-noise": reconstruct(linear, start=pattern(8, 8), noise_level=pattern(12, 12)),
    "search-gcv": reconstruct(linear, strength="gcv", penalty="tikhonov", max_iter=120),
    "search-discrepancy": reconstruct(linear, strength="discrepancy", max_iter=120),
    **{f"minimize-{name}": minimize(name, linear, **SQUARES) for name in runs.NAMED[:7]},
    "minimize-projected-newton": minimize(optim.ProjectedNewton(max_cg=3), linear, **SQUARES),
    "minimize-interior-point": minimize(optim.InteriorPoint(max_cg=3), linear, **SQUARES),
    **{
        f"minimize-{name}": minimize(runs.METHODS[name][0](), TWO)
        for name in runs.METHODS
        if name.endswith(("-newton", "-lbfgs", "-marquardt", "-power")) and name not in runs.NAMED
    },
    "minimize-mlem": minimize(methods.MLEM(), emission, penalty=None),
    "minimize-osem": minimize(methods.OSEM(subsets=2), emission, penalty=None),
    "minimize-osl": minimize(methods.OneStepLate(), emission),
    "minimize-sps": minimize(methods.SPS(), emission),
    "minimize-saga": minimize(methods.SAGA(subsets=2), emission, **MASK),
    "minimize-logs": minimize("lbfgs", TWO, **SQUARES, log=True, weights=pattern(12, 12), **MASK),
    "minimize-simplex": minimize("lbfgs", THREE, constraint=objectives.Simplex(GRID, **SUPPORT)),
    "minimize-metric": minimize("lbfgs", TWO, preconditioner=methods.MaterialMetric(torch.eye(2))),
    "gradient-of-transmission": differentiate(per_view),
    "gradient-of-emission": differentiate(emission),
    "fbp": call(methods.fbp, linear),
    "fdk": call(methods.fbp, cone_beam),
    "fbp-helix": fbp_of_a_wide_object(pitch=8.0),
    "fbp-curved-half-fan": fbp_of_a_wide_object(detector="curved", detector_offset=(0, 20.0)),
    "sart": call(partial(methods.sart, sweeps=1), linear),
    "estimate-noise": call(methods.estimate_noise, TWO),
    "decompose": call(lambda model, data: decompose(model, data).paths, TWO),
    "second-step": call(second_step, TWO),
    "unet": network(lambda _: objects.unet(), lambda model, y, x: (x[None],)),
    "unrolled-fista": unrolled("fista", prox=objects.unet, preconditioner=objects.ramp),
    "unrolled-lbfgs": unrolled("lbfgs", constraint=objectives.Nonnegative),
    "primal-dual": network(
        partial(learn.LearnedPrimalDual, steps=1, width=2), lambda model, y, x: (y[None],)
    ),
    "ramp-preconditioner": ramp,
    "implicit-gradient": implicit_gradient,
    "plug-and-play": call(partial(learn.plug_and_play, denoiser=torch.tanh, max_iter=2), TWO),
}

MOVED, LEFT = "all-moved", "model-left-behind"
#: The cases that fail, each with its cause.


def image_of(result):
    return result.x if isinstance(result, optim.Result) else result


def run_scenario(name, place):
    torch.manual_seed(0)
    results = [image_of(result) for result in tree_leaves(SCENARIOS[name](place))]
    # NaN on both sides would count as agreement.
    assert results and not any(result.isnan().any() for result in results)
    return results


def failure(name, place, expected):
    """The traceback of what went wrong on the device, or None."""
    try:
        results = run_scenario(name, place)
        assert [result.device for result in results] == [place.device] * len(expected)
        stored.assert_same([result.detach().cpu() for result in results], expected, 1e-6)
    except Exception as error:
        says_what_to_move = isinstance(error, ValueError) and re.search(r"\.to\(|move", str(error))
        if not (says_what_to_move and place.model_device == "cpu"):
            return traceback.format_exc()
    return None


def require_strictness(device):
    """A device that let these pass would make every scenario pass."""
    there, here = torch.ones(2, device=device), torch.ones(2)
    for mistake in (
        lambda: there + here,
        lambda: here.sum().add_(there.sum()),
        lambda: here[there > 0],
        lambda: there.normal_(generator=torch.Generator()),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError), match=stand_in_device.NAME):
            mistake()


def failures(names):
    device, found = stand_in_device.install(), {}
    require_strictness(device)
    for name in names:
        try:
            expected = stored.plain(run_scenario(name, Place("cpu", "cpu")))
        except Exception:
            found[name] = dict.fromkeys([MOVED, LEFT], "On the CPU:\n" + traceback.format_exc())
            continue
        places = {MOVED: Place(device, device), LEFT: Place(device, "cpu")}
        found[name] = {key: failure(name, place, expected) for key, place in places.items()}
    return found


@pytest.fixture(scope="module")
def outcomes(request):
    """Of the scenarios that were selected."""
    items = [item for item in request.session.items if "outcomes" in item.fixturenames]
    names = {item.callspec.params["name"] for item in items if item.module is request.module}
    done = subprocess.run(
        [sys.executable, __file__, *sorted(names)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("placement", [MOVED, LEFT])
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_device_gives_the_result_of_the_cpu(outcomes, name, placement):
    if report := outcomes[name][placement]:
        pytest.fail(report, pytrace=False)


if __name__ == "__main__":
    print(json.dumps(failures(sys.argv[1:] or SCENARIOS)))
