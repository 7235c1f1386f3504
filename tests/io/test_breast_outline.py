"""A breast's outline is found in its scan, and other objects are left alone."""

import math
import warnings
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch

import _breasts
import breast_density
import ctorch
from ctorch import geometry, io, physics
from ctorch.methods.breast import skin_line
from ctorch.methods.breast.outline import find_outline
from ctorch.methods.breast.shadow import shadow_of

TISSUES = _breasts.TISSUES
SWEEP = {"arc_deg": 40, "views": 5, "kvp": 28, "pixel": 0.8, "voxel": (3, 1.6, 1.6)}


@pytest.fixture(autouse=True)
def few_rays(monkeypatch, request):
    """They save time where accuracy is not the point."""
    if "density_and_volume" not in request.node.name:
        monkeypatch.setattr(skin_line, "_RAYS", 1000)


@pytest.fixture(scope="module")
def breast():
    rng = np.random.default_rng(0)
    return _breasts.dome(rng, "cut", thickness=36, share=0.2, voxel=0.6, size=0.7)


@pytest.fixture(scope="module")
def scan(breast):
    return _breasts.scan_of(breast, **SWEEP)


def measure(scan, **options):
    return io.measurement(scan, TISSUES, skip=["pixels", "zingers", "drift", "rings"], **options)


def fraction(x):
    return (x[1].sum() / x.sum()).item()


def volume(x, grid):
    return x.sum().item() * math.prod(grid.spacing) / 1000


def scan_of_solid(inside):
    grid = ctorch.Grid((15, 30, 50), 2.0, center=(35, 30, 0))
    filled = inside(*torch.meshgrid(*grid.axes(), indexing="ij")).float()
    solid = _breasts.Breast(torch.stack([filled, filled]) / 2, grid)
    return _breasts.scan_of(solid, **SWEEP | {"pixel": 1.5, "voxel": (3, 3, 3)})


def test_the_shadow_is_the_thickness_of_fat_through_any_stages():
    panel = geometry.tomosynthesis(
        angles_deg=[-20, 0, 20], detector_shape=(40, 40), pixel_size=0.25, source_to_detector=600
    )
    grid = ctorch.Grid((1, 1, 1), (40, 200, 200), center=(30, 0, 0))
    tube = physics.Spectrum.tube(kvp=28, anode="W", filters={"Al": 0.7})
    table = physics.attenuation_table(TISSUES[::-1], tube.energies)
    average = physics.RayAverage(panel)
    primary = ctorch.PolyenergeticModel(ctorch.Projector(grid, average.rays), table, tube.photons)
    scatter = physics.Scatter(panel, fraction=0.5, fwhm=5.0)
    model = physics.DetectorModel(primary, average, scatter, physics.Gain(panel, 3.0))
    shadow = shadow_of(model, model(torch.tensor([0.0, 1.0]).reshape(2, 1, 1, 1)), None)
    secants = 1 / torch.tensor([-20.0, 0, 20]).deg2rad().cos()
    assert shadow.fat.shape == (3, 20, 20)
    assert (shadow.fat - 40 * secants[:, None, None]).abs().max() < 0.3


@pytest.mark.slow
def test_density_and_volume_come_out_and_a_run_resumes_exactly(breast, scan):
    measured, states = measure(scan), []
    result = measured.reconstruct(
        max_iter=20, callback=lambda p: states.append(deepcopy(p.state_dict()))
    )
    assert fraction(result.x) == pytest.approx(breast.fraction, abs=0.03)
    assert volume(result.x, scan.grid) == pytest.approx(breast.volume, rel=0.02)
    assert result.x.sum(0).max() < 1 + 1e-6

    summary = measured.summary(result)
    assert "36.0 mm thick as stated" in summary["corrections"]["outline"]
    # The attenuation is measured, so a slab that is thicker by 1 mm must hold more fat.
    fat, glandular = physics.attenuation_table(TISSUES, torch.tensor([21.0]))[0].tolist()
    of_slab = -100 * (fat / (glandular - fat) + breast.fraction) / 36
    # The rim is measured by itself, so only the part between the plates follows them.
    assert of_slab < summary["outline"]["points_per_mm"] < of_slab / 2
    # The rays know the surface better than voxels that hold the true shares of it.
    truth = ctorch.phantoms.resample(breast.weights, breast.grid, scan.grid)
    plain = ctorch.reconstruct(
        *measured[:2], constraint="simplex", support=truth.sum(0).clamp(max=1), max_iter=20
    )
    plain_rms = ((measured.model(plain.x) - measured.data) / scan.flat).square().mean().sqrt()
    assert all(rms < 0.6 * plain_rms for rms in summary["rms_residual"].values())

    again = measure(scan)
    resumed = again.reconstruct(max_iter=20, resume=states[8])
    assert again.summary(resumed)["outline"] == summary["outline"]
    assert torch.equal(resumed.x, result.x)


@pytest.mark.slow
@pytest.mark.parametrize("change", [4.0, -4.0])
def test_a_misstated_thickness_is_corrected(breast, scan, change):
    measured = measure(breast_density.with_thickness(scan, change))
    with pytest.warns(UserWarning, match="do not fit a level paddle|outside the grid"):
        result = measured.reconstruct(max_iter=15)
    found = measured.summary(result)["outline"]
    assert found["thickness_mm"] == pytest.approx(36, abs=1.5)
    assert found["volume_cm3"] == pytest.approx(breast.volume, rel=0.03)
    assert fraction(result.x) == pytest.approx(breast.fraction, abs=0.07)
    # The figures hold the tissue above a grid that is too low, though the maps cannot.
    density = io.breast_density(measured.maps(result.x))
    assert density.volume_cm3 == pytest.approx(breast.volume, rel=0.03)
    assert density.glandular_fraction == pytest.approx(breast.fraction, abs=0.07)
    assert (volume(result.x, measured.grid) < 0.95 * density.volume_cm3) == (change < 0)
    # A fitted paddle is less sure than a stated one, and a thin breast depends much on it.
    assert found["uncertainty_points"] > 0.5 * abs(found["points_per_mm"])
    assert any("fix the glandular fraction only to" in text for text in result.warnings)
    assert any("outside the grid" in text for text in result.warnings) == (change < 0)


@pytest.mark.slow
def test_stored_maps_keep_the_tissue_above_the_grid(scan, tmp_path):
    measured = measure(breast_density.with_thickness(scan, -4.0))
    with warnings.catch_warnings(action="ignore"):
        _, summary, _ = io.reconstruct_to_folder(measured, tmp_path, max_iter=1)
    maps = io.read_maps(tmp_path / "maps.h5")
    assert io.breast_density(maps).figures == pytest.approx(summary["breast"])
    assert summary["breast"]["volume_cm3"] > 1.05 * volume(maps.values, maps.grid)
    assert "standard deviation" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_chest_wall_may_lie_at_the_far_edge_and_the_grid_may_cut_the_breast(breast, scan):
    panel, mirror = scan.geometry, torch.tensor([1.0, -1, 1])
    names = "center", "row_step", "col_step", "source"
    vectors = {name: getattr(panel, name) * mirror for name in names}
    vectors["row_step"] = -vectors["row_step"]
    mirrored = geometry.FlatPanel(panel.detector_shape, **vectors)
    turned = replace(scan, data=scan.data.flip(1), geometry=mirrored)
    # The left of the breast is off the detector in some views, and the right is outside the grid.
    columns = slice(panel.detector_shape[1] // 5, None)
    turned = replace(
        turned, data=turned.data[..., columns], geometry=mirrored.cropped(cols=columns)
    )
    (nz, ny, nx), (_, y, _) = scan.grid.shape, scan.grid.center
    kept = 2 * nx // 3
    center = scan.grid.center[0], -y, (kept - nx) / 2 * scan.grid.spacing[2]
    measured = measure(turned, grid=ctorch.Grid((nz, ny, kept), scan.grid.spacing, center))
    with pytest.warns(UserWarning, match="outside the grid"):
        x = measured.reconstruct(max_iter=20).x
    truth = ctorch.phantoms.resample(breast.weights, breast.grid, scan.grid)[..., :kept].flip(2)
    assert fraction(x) == pytest.approx(fraction(truth), abs=0.04)
    assert (x.sum(0) - truth.sum(0)).abs().sum() < 0.04 * truth.sum()


@pytest.mark.slow
def test_plates_that_the_flat_field_lacks_are_measured_in_the_air(breast):
    with_plates = _breasts.scan_of(breast, **SWEEP, plates=3.0)
    measured = measure(with_plates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = measured.reconstruct(max_iter=15)
    assert 3 < measured.summary(result)["outline"]["plates_mm_of_fat"] < 4.5
    assert fraction(result.x) == pytest.approx(breast.fraction, abs=0.05)


def test_a_model_of_ones_own_is_filled_as_before_with_a_warning(scan):
    measured = measure(scan)
    own = physics.DetectorModel(measured.model, lambda signal: signal.roll(1, -3).roll(-1, -3))
    with pytest.warns(UserWarning, match="ctorch's own"):
        x = measured._replace(model=own).reconstruct(max_iter=0).x
    assert torch.allclose(x.sum(0), torch.ones(()))


@pytest.mark.parametrize("options", [{"support": "ones"}, {"constraint": "nonnegative"}, {}])
def test_no_outline_is_sought_with_a_support_another_constraint_or_skip(scan, options):
    if "support" in options:
        options = {"support": torch.ones(scan.grid.shape)}
    measured = measure(scan) if options else io.measurement(scan, TISSUES, skip="outline")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = measured.reconstruct(max_iter=0, **options)
    assert "outline" not in measured.corrections
    assert "outline" not in measured.summary(result)


def test_an_object_that_fills_its_grid_has_no_outline():
    assert find_outline(*measure(scan_of_solid(lambda z, y, x: z > 0))[:]) is None


@pytest.mark.parametrize(
    ("inside", "reason"),
    [
        (lambda z, y, x: (y < 40) & (x.abs() < 30), "a rectangle"),
        (lambda z, y, x: (y - 30) ** 2 + x**2 < 24**2, "no chest wall"),
        (lambda z, y, x: z < 0, "nothing casts a shadow"),
        (lambda z, y, x: y**2 + (x.abs() - 24) ** 2 < 20**2, "misses the data"),
    ],
)
def test_another_object_is_filled_as_before_with_a_warning(inside, reason):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        measured = io.measurement(scan_of_solid(inside), TISSUES, skip="surroundings")
        result = measured.reconstruct(max_iter=2)
        plain = ctorch.reconstruct(*measured.corrected[:2], constraint="simplex", max_iter=2)
    assert any(reason in text and "`support`" in text for text in result.warnings)
    assert torch.equal(result.x, plain.x)


@pytest.mark.slow
def test_a_hollow_object_is_not_taken_for_a_breast_in_silence():
    scan = scan_of_solid(lambda z, y, x: (y**2 + x**2 < 45**2) & ((y - 18) ** 2 + x**2 > 100))
    with pytest.warns(UserWarning, match="`support`"):
        measure(scan).reconstruct(max_iter=0)


@pytest.mark.slow
def test_the_study_with_scatter(tmp_path):
    (row,) = breast_density.main(["--out", str(tmp_path), "--quick"])["members"]
    assert abs(row["stated"]["fraction"]) < 5
    assert abs(row["stated"]["volume"]) < 3


def test_a_thick_breast_in_a_narrow_sweep_is_warned_of():
    thick = _breasts.dome(np.random.default_rng(1), "cut", thickness=66, share=0.2, voxel=1.0)
    scan = _breasts.scan_of(thick, **SWEEP | {"arc_deg": 15, "pixel": 1.5, "voxel": (6, 3, 3)})
    with pytest.warns(UserWarning) as said:
        measure(scan).reconstruct(max_iter=0)
    assert any("shows little of the rim" in str(warning.message) for warning in said)
