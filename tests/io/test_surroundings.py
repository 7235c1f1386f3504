"""Objects that leave the grid or the field, against closed-form chords."""

import copy
import subprocess
import sys

import pytest
import torch

import ctorch
import wide_scans
from ctorch import Grid, PolyenergeticModel, Projector, io, objectives
from ctorch.io.memory import peak_bytes
from ctorch.methods.reconstruction import enlarged
from ctorch.methods.reconstruction.surroundings import find_surroundings
from loopback import two_ranks_on_loopback
from wide_scans import WIDE_ROD, chords, cone, counted, level_error, parallel

pytestmark = pytest.mark.filterwarnings("ignore:the object is wider than the field")

ELLIPSE = [((3, -2), (22, 28), 0.02), ((4, 5), (4, 5), 0.02), ((-8, -6), (3, 3), -0.01)]
SMALL = [((1, 0), (12, 14), 0.02), ((4, 5), (3, 3), 0.02)]
ROD = [((0, 1, 0), (1e4, 9, 10), 0.02), ((8, 2, 2), (3, 3, 3), 0.02)]


@pytest.fixture(scope="module")
def cropped():
    """A grid that holds part of an object, all of which the detector sees."""
    return io.measurement(counted(SMALL, parallel()), grid=Grid((10, 12), center=(2, 3)))


@pytest.fixture
def coarsely(monkeypatch):
    """Treats a small scan as a large one."""
    monkeypatch.setattr(enlarged, "_FEW_VOXELS", 600)


@pytest.mark.parametrize(
    ("parts", "panel"),
    [
        (ELLIPSE, parallel()),
        (ELLIPSE, cone((32,), 80)),
        (ELLIPSE, cone((24,), 80, detector="curved").shifted(10.0)),
        ([((0, 8), (13, 15), 0.02)], parallel()),
        ([((0, 0), (24, 21), 0.06), ((0, 0), (23, 20), -0.04)], parallel()),
    ],
    ids=["parallel", "fan", "curved half fan", "one side", "skull"],
)
def test_an_object_wider_than_the_detector_keeps_its_values(parts, panel):
    measured = io.measurement(counted(parts, panel))
    with pytest.warns(UserWarning, match="rests on an assumption"):
        result = measured.reconstruct(max_iter=20)
    assert level_error(result.x, parts, measured.grid, 13) < 0.03
    summary = measured.summary(result)
    assert "wider than the detector" in summary["corrections"]["surroundings"]
    assert summary["misfit"] < 3 and all(rms < 0.03 for rms in summary["rms_residual"].values())


def test_the_level_holds_under_a_strong_penalty_and_is_wrong_if_skipped():
    scan = counted(ELLIPSE, parallel())
    x = io.measurement(scan).reconstruct(strength=10, max_iter=150, noise="gaussian").x
    assert level_error(x, ELLIPSE, scan.grid, 13) < 0.03
    with pytest.warns(UserWarning, match="misfit"):
        x = io.measurement(scan, skip="surroundings").reconstruct(strength=10).x
    assert level_error(x, ELLIPSE, scan.grid, 13) > 0.2


@pytest.mark.parametrize(
    ("parts", "panel", "rows", "grid"),
    [
        (ROD, cone(), slice(None), None),
        (ROD[:1], cone(), slice(13, 15), None),
        (ROD, cone(), slice(None), Grid((3, 8, 8), center=(5, 0, 2))),
        (ROD, cone((6, 24), 80, turns=3, pitch=6.0), slice(None), Grid((8, 24, 24))),
        (WIDE_ROD, cone((6, 24)), slice(None), None),
    ],
    ids=["cone", "rows", "region", "helix", "wide"],
)
def test_an_object_longer_than_the_grid_keeps_its_end_slices(parts, panel, rows, grid):
    measured = io.measurement(counted(parts, panel).reduced(rows=rows), grid=grid)
    result = measured.reconstruct(max_iter=20)
    assert level_error(result.x, parts, measured.grid, 9) < 0.03
    assert all(rms < 0.03 for rms in measured.summary(result)["rms_residual"].values())
    if parts is ROD and grid is None:
        assert measured._fit.surroundings.window.outer.shape[1:] == measured.grid.shape[1:]


@pytest.mark.parametrize(
    ("parts", "panel", "faults"),
    [
        (SMALL, parallel(), {}),
        (SMALL, parallel(), {"photons": 8}),
        (SMALL, parallel(), {"flat_error": 0.04}),
        ([((0, 0), (16, 16), 0.02)], parallel(), {}),
        ([((0, 0), (15, 15), 0.02)], cone((24,), 80).shifted(14.0), {}),
        ([((0, 0, 0), (6, 9, 9), 0.02)], cone(), {"photons": 30, "flat_error": 0.03}),
        ([], parallel(), {}),
    ],
    ids=["clean", "few counts", "bright flat", "touching", "half fan", "ball", "air"],
)
def test_nothing_is_found_around_an_object_within_the_grid(parts, panel, faults):
    parts = parts or [((0, 0), (1, 1), 0.0)]
    scan = counted(parts, panel, **faults)
    assert io.measurement(scan, skip=["air", "axis", "drift"])._fit.surroundings is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_uneven_air_of_a_measured_scan_is_no_truncation(data_dir):
    around = io.measurement(io.read_scan(data_dir / "pin/scan.toml"))._fit.surroundings
    assert around is None or around.outline is None


def test_faulty_or_masked_edge_columns_are_no_truncation():
    A, paths = Projector(Grid((32, 32)), parallel()), chords(SMALL[1:], parallel())
    paths[:, 0] = 9.0
    assert find_surroundings(A, paths) is None
    paths[:, :4] = torch.nan
    assert find_surroundings(A, paths, paths.isfinite()) is None
    paths = chords(ELLIPSE, parallel()).where(paths.isfinite(), torch.nan)
    assert find_surroundings(A, paths, paths.isfinite()).outline is not None


@pytest.mark.parametrize("is_large", [False, True])
def test_two_materials_under_a_spectrum(is_large, request):
    if is_large:
        request.getfixturevalue("coarsely")
    A, parts = Projector(Grid((32, 32)), parallel()), [((3, -2), (22, 26), 1.0)]
    paths = torch.stack([chords(each, A.geometry) for each in (parts, [((4, 5), (5, 5), 1.0)])])
    table = [[0.04, 0.1], [0.025, 0.04], [0.02, 0.015]]
    model = PolyenergeticModel(A, table, [[1e6, 0], [1e6, 5e5], [0, 1e6]])
    counts = torch.poisson(model.expected(paths))
    around = find_surroundings(A, -(counts / model.open_beam()).log())
    result = enlarged.reconstruct_with(around, model, counts, max_iter=30)
    assert len(result.outside.parts) == 1 + is_large
    assert level_error(result.x[0], parts, A.grid, 13) < 0.03
    assert result.x[1, 18:22, 19:23].mean() == pytest.approx(1, abs=0.05)
    assert (result.outside.expected(model, result.x) / counts - 1).std() < 0.02


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_a_large_scan_takes_a_coarse_outside(cropped, coarsely, noise):
    result = cropped.reconstruct(max_iter=30, noise=noise)
    assert [grid.spacing[0] > 1 for grid, _ in result.outside.parts] == [False, True]
    assert level_error(result.x, SMALL, cropped.grid, 99) < 0.03
    assert all(rms < 0.04 for rms in cropped.summary(result)["rms_residual"].values())


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_the_caller_sees_only_the_grid_that_was_asked_for(cropped, noise, tmp_path):
    grid, shapes = cropped.grid, set()
    start, high = torch.full(grid.shape, 0.01), torch.full(grid.shape, 1.0)
    high[0] = 0.015
    result = cropped.reconstruct(
        noise=noise,
        start=start,
        constraint=(0.0, high),
        penalty=objectives.TotalVariation(grid, smoothing=1e-4),
        callback=lambda progress: shapes.add(progress.x.shape),
        truth=start,
        log_dir=tmp_path,
        max_iter=15,
    )
    assert shapes == {grid.shape} and result.x.shape == grid.shape
    assert result.x[0].max() <= 0.015 < result.x[3].mean()
    assert torch.equal(cropped.reconstruct(start=start, noise=noise, max_iter=0).x, start)
    again = cropped.reconstruct(**result.choices.arguments())
    assert torch.equal(again.x, result.x)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_resumes_bit_for_bit(is_large, request):
    if is_large:
        request.getfixturevalue("coarsely")
    scan, states = counted(ELLIPSE, parallel()), []
    whole = io.measurement(scan).reconstruct(
        max_iter=8, callback=lambda progress: states.append(copy.deepcopy(progress.state_dict()))
    )
    assert torch.equal(io.measurement(scan).reconstruct(max_iter=8, resume=states[4]).x, whole.x)


def test_a_solved_checkpoint_keeps_the_outside(tmp_path, monkeypatch):
    shown = []

    def report(path, *_, residuals, **__):
        shown.append(*residuals.values())
        if len(shown) == 1:
            raise OSError("the disk is full")
        path.write_text("report")

    def run():
        measured = io.measurement(counted(SMALL, parallel()), grid=Grid((8, 8)))
        return io.reconstruct_to_folder(measured, tmp_path, max_iter=10, resume=True)

    monkeypatch.setattr("ctorch.io.write_report", report)
    with pytest.raises(OSError, match="full"):
        run()
    assert run()[2] is None
    assert torch.equal(*shown) and shown[1].std() < 0.03


@pytest.mark.filterwarnings("ignore:the misfit")
def test_what_cannot_allow_for_the_outside_says_so(cropped):
    with pytest.warns(UserWarning, match="wider than the grid, but with a `support`"):
        result = cropped.reconstruct(support=torch.ones(cropped.grid.shape), max_iter=2)
    assert "surroundings" not in cropped.summary(result)["corrections"]
    with pytest.warns(UserWarning, match="the unpacked model does not allow for"):
        model, data, _ = cropped
    assert ctorch.reconstruct(model, data, max_iter=2).outside is None


def test_a_wide_plate_on_a_tilted_axis_is_warned_of():
    panel = cone(axis_tilt_deg=30.0)
    A = Projector(Grid((4, 24, 24)), panel)
    assert find_surroundings(A, chords([((0, 0, 0), (2, 8, 8), 0.05)], panel)) is None
    with pytest.warns(UserWarning, match="tilted axis"):
        assert find_surroundings(A, chords([((0, 0, 0), (2, 40, 40), 0.05)], panel)) is None


def test_a_large_grid_grows_modestly_and_the_memory_estimate_counts_it():
    scan, grid = counted(WIDE_ROD, cone((6, 24))), Grid((256, 512, 512), 24 / 512)
    with_it, without = (io.measurement(scan, grid=grid, skip=s) for s in ([], "surroundings"))
    fine = enlarged.fine_window(with_it._fit.surroundings.window).outer
    assert 1.3 < torch.Size(fine.shape).numel() / torch.Size(grid.shape).numel() <= 1.4
    assert 1.3 < peak_bytes(with_it, None) / peak_bytes(without, None) < 2


@pytest.mark.slow
def test_two_ranks_find_what_one_process_finds(tmp_path):
    environment = two_ranks_on_loopback()
    command = [sys.executable, wide_scans.__file__, str(tmp_path)]
    ranks = [subprocess.Popen(command, env=environment | {"RANK": rank}) for rank in "01"]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert torch.equal(first, second)
    torch.testing.assert_close(first, wide_scans.wide_rod_on_ranks(), atol=1e-4, rtol=0)
