"""Decomposing the rays first and reconstructing second, and the coupled method."""

from ctorch import methods, objectives
from spectral_ct.chapter5 import SPARSITY, fista
from spectral_ct.scenes import fifty_spikes
from spectral_ct.traces import MaterialTrace, by_default, plot_runs

# β and the weight of ‖z - w‖² in (6.42), which is printed as 1. The thesis gives no β.
COUPLED = {"coupled": (0.02, 1.0), "coupled, weight 1000": (SPARSITY / 2, 1e3)}


def coupled(scene, rays, log_dir, iterations, strength, coupling):
    trace = MaterialTrace(scene, log_dir, to_weights=lambda z: (z - strength / coupling).relu())
    trace.result = methods.coupled_method(
        scene.model.projector, rays,
        strength=strength, coupling=coupling, max_iter=iterations, callback=trace,
    )  # fmt: skip
    return trace


def run(out, quick):
    scene, iterations = (fifty_spikes(32, 45), 40) if quick else (fifty_spikes(128, 180), 300)
    A, means, logs = scene.model.projector, scene.at_mean_energies(), out / "runs" / "chapter6"
    linear = methods.decompose_linearized(scene.counts, means.attenuation, means.response)
    full = methods.decompose(scene.counts, scene.model.attenuation, scene.model.response)

    traces = {}
    for name, rays in {"two-step": linear, "two-step, full spectrum": full}.items():
        misfit = objectives.LeastSquares(*methods.second_step(A, rays))
        objective = misfit + SPARSITY * objectives.Mass(scene.grid)
        traces[name] = fista(objective, MaterialTrace(scene, logs / name), iterations)
    for name, weights in COUPLED.items():
        traces[name] = coupled(scene, linear, logs / name, iterations, *weights)
    results = {name: trace.report() for name, trace in traces.items()}

    name = "two-step, reconstruct"
    weights, results[name] = by_default(
        scene, *methods.second_step(A, full), logs / name, noise="gaussian", noise_level=1.0
    )
    plot_runs(scene, traces, out / "chapter6", {name: weights})
    return results
