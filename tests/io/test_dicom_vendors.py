"""Sweeps as vendors write them: a ball is drawn from its chords, and must be found in its place."""

import struct
import warnings

import imagecodecs
import numpy as np
import pydicom
import pytest
import torch

from ctorch import io
from dicom_scans import BALL, HANGINGS, ball_seen_in, item, save, save_sweep, view_of_ball

NINE = np.linspace(-12.5, 12.5, 9)


def read(folder, description=None, **options):
    if description is not None:
        (folder / "scan.toml").write_text(f"data.projections = '.'\n{description}")
    with warnings.catch_warnings(action="ignore"):
        scan = io.read_scan(folder, **options)
    return scan, " ".join(scan._warnings)


def angles_of(scan, pivot=40):
    height, _, x = scan.geometry.source.numpy().T
    return np.degrees(np.arctan2(x, height - pivot))


@pytest.mark.parametrize("hanging", HANGINGS)
@pytest.mark.parametrize(("maker", "sense"), [("GE MEDICAL SYSTEMS", -1), ("?", -1), ("?", 1)])
def test_the_direction_of_the_angles_is_found_without_its_tag(tmp_path, hanging, maker, sense):
    gantry = HANGINGS[hanging][0]
    tags = {"Manufacturer": maker, "DistanceSourceToIsocenter": 620}
    save_sweep(tmp_path, hanging, sense=sense, PositionerPrimaryAngleDirection=None, **tags)
    scan, said = read(tmp_path)
    assert ball_seen_in(scan) == pytest.approx(BALL, abs=0.5)
    assert float(scan.notes["gantry angle (deg)"]) == gantry and "in which direction" in said


def test_without_shadows_ge_counts_to_the_left_and_a_wrong_tag_is_overruled(tmp_path):
    save_sweep(tmp_path, "RCC", sense=-1)
    scan, said = read(tmp_path)
    assert ball_seen_in(scan) == pytest.approx(BALL, abs=0.5) and "move against" in said
    scan, said = read(tmp_path, "dicom.PositionerPrimaryAngleDirection = 'CW'")
    assert ball_seen_in(scan)[0] < 0 and "direction" not in said

    noise = np.random.default_rng(0)
    save_sweep(
        tmp_path,
        "RCC",
        change=lambda image: noise.poisson(1000, image.shape),
        PositionerPrimaryAngleDirection=None,
    )
    assert "patient's left, though the shadows do not confirm it" in read(tmp_path, "")[1]


@pytest.mark.parametrize(
    ("maker", "distance", "gap", "is_guess"),
    [
        ("GE", 638, 22, False),
        ("GE", 660, 22, True),
        ("GE", None, 22, True),
        ("GE", 460, 200, True),
        ("HOLOGIC, Inc.", 585, 25, True),
        ("HOLOGIC, Inc.", 610, 25, True),
        ("SIEMENS", 643, 17, False),
        ("?", 592, 18, True),
    ],
)
def test_the_air_gap(tmp_path, maker, distance, gap, is_guess):
    save_sweep(tmp_path, "LCC", NINE[::4], Manufacturer=maker, DistanceSourceToPatient=distance)
    scan, said = read(tmp_path)
    assert (scan.grid.low[0], scan.grid.high[0]) == pytest.approx((gap, gap + 50))
    assert ("air gap" in said) == is_guess
    scan, said = read(tmp_path, "[grid]\nthickness = 44\nair_gap = 30\nslice_spacing = 2")
    assert (scan.grid.low[0], scan.grid.high[0], scan.grid.shape[0]) == (30, 74, 22)
    assert "air gap" not in said


@pytest.mark.parametrize("hanging", ["RMLO", "LCC"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("origin", ["DetectorSecondaryAngle", "description", "maker"])
def test_angles_from_elsewhere(tmp_path, hanging, sign, origin):
    sweep = NINE[::sign]
    for file, angle in zip(save_sweep(tmp_path, hanging, sweep), sweep, strict=True):
        dataset = pydicom.dcmread(file)
        dataset.PositionerPrimaryAngle = HANGINGS[hanging][0]
        if origin.startswith("Detector"):
            dataset.DetectorSecondaryAngle = sign * angle
        dataset.save_as(file)
    given = "geometry.angles_deg = { first = -12.5, last = 12.5 }"
    scan, said = read(tmp_path, given if origin == "description" else None)
    is_mirrored = origin == "description" and sign < 0
    assert ("x axis" in scan.notes) == is_mirrored
    assert ball_seen_in(scan) == pytest.approx(BALL * [1, 1, 1 - 2 * is_mirrored], abs=0.5)
    assert origin == "description" or origin in said


def test_the_beams_tilt_at_the_detector_gives_the_tubes_angle_about_its_pivot(tmp_path):
    for file, angle in zip(save_sweep(tmp_path, "LCC"), np.radians(NINE), strict=True):
        dataset = pydicom.dcmread(file)
        tilt = np.degrees(np.arctan2(620 * np.sin(angle), 40 + 620 * np.cos(angle)))
        dataset.PositionerPrimaryAngle, dataset.DetectorSecondaryAngle = 0, round(tilt, 6)
        dataset.save_as(file)
    assert angles_of(read(tmp_path)[0]) == pytest.approx(NINE, abs=1e-4)


def test_angles_may_be_given_from_0_to_360(tmp_path):
    for file, angle in zip(save_sweep(tmp_path, "LCC"), NINE, strict=True):
        dataset = pydicom.dcmread(file)
        dataset.PositionerPrimaryAngle = angle % 360
        dataset.save_as(file)
    scan = read(tmp_path)[0]
    assert angles_of(scan) == pytest.approx(NINE) and scan.notes["gantry angle (deg)"] == "0"


def test_stored_values_are_rescaled(tmp_path):
    save_sweep(
        tmp_path, "LCC", change=lambda v: 4 * v + 200, RescaleSlope=0.25, RescaleIntercept=-50
    )
    expected = np.stack([view_of_ball(angle) for angle in NINE])
    np.testing.assert_allclose(read(tmp_path)[0].data, expected, atol=0.13)


@pytest.mark.parametrize("hanging", ["RCC", "LMLO"])
@pytest.mark.parametrize("lost", [[0], [8], [4], [0, 1], [2, 8]])
def test_missing_views_do_not_tilt_the_sweep(tmp_path, hanging, lost):
    # The gantry of the oblique view stands at no round angle.
    files = save_sweep(tmp_path, hanging, tilt=2.0 * (hanging == "LMLO"))
    for number in lost:
        files[number].unlink()
    scan, said = read(tmp_path)
    assert angles_of(scan) == pytest.approx(np.delete(NINE, lost), abs=1e-3)
    assert "lack views" in said or "missing between" in said


def test_described_angles_skip_a_missing_view(tmp_path):
    save_sweep(tmp_path, "LCC", PositionerPrimaryAngle=None)[2].unlink()
    scan, said = read(tmp_path, "geometry.angles_deg = { first = -12.5, last = 12.5 }")
    assert angles_of(scan) == pytest.approx(np.delete(NINE, 2)) and "8 views of a sweep" in said
    with pytest.raises(ValueError, match="must hold 8 angles, got 3"):
        read(tmp_path, "geometry.angles_deg = [-1, 0, 1]")


@pytest.mark.parametrize(
    ("gain", "tags"),
    [
        (1, {"KVP": 31}),
        (1, {"SeriesInstanceUID": "1.2.4", "PresentationIntentType": "FOR PRESENTATION"}),
        (1, {"ImagerPixelSpacing": [0.5, 0.5], "PositionerPrimaryAngle": None}),
        (5, {}),
    ],
)
def test_a_2d_exposure_is_left_out(tmp_path, gain, tags):
    (other := tmp_path / "2d").mkdir()
    save_sweep(tmp_path, "RMLO")
    file = save_sweep(other, "RMLO", [0.0], change=lambda image: gain * image, **tags)[0]
    file.rename(tmp_path / "combo")
    scan, said = read(tmp_path)
    assert angles_of(scan) == pytest.approx(NINE) and "combo seems to be a 2D exposure" in said


def test_darks_flats_and_a_mask_lie_as_the_images_do(tmp_path):
    (flats := tmp_path / "flats").mkdir()
    gain = np.random.default_rng(0).uniform(0.5, 1, (96, 40))
    expected = read(save_sweep(tmp_path, "RMLO", NINE[::-1])[0].parent)[0].data / 10000
    save_sweep(tmp_path, "RMLO", NINE[::-1], change=lambda image: gain * image + 400)
    save(flats / "flat", 10000 * gain + 400)
    mask = np.ones((9, 96, 40))
    mask[0, 0, 39] = 0  # The last view by angle, at the chest wall and at the largest x.
    np.save(tmp_path / "mask.npy", mask)
    scan, _ = read(tmp_path, "data.darks = 400\ndata.flats = 'flats'\ndata.mask = 'mask.npy'")
    assert (~scan.mask).nonzero().tolist() == [[8, 0, 95]]
    torch.testing.assert_close(scan.transmission(), expected, atol=1e-3, rtol=0)
    scan, _ = read(tmp_path, "data.darks = 400", binning=2)
    assert scan.flat is None and scan.data[0, -1, -1] == pytest.approx(
        1e4 * gain[:2, :2].sum(), 1e-3
    )
    np.save(tmp_path / "mask.npy", mask[0].T)
    with pytest.raises(ValueError, match=r"frame of \(96, 40\).*got shape \(40, 96\)"):
        read(tmp_path, "data.mask = 'mask.npy'")


def test_the_collimator_is_masked(tmp_path):
    edges = {"UpperHorizontal": 10, "LowerHorizontal": 97, "LeftVertical": 0, "RightVertical": 31}
    save_sweep(tmp_path, "LCC", **{f"Collimator{name}Edge": n for name, n in edges.items()})
    mask = read(tmp_path)[0].mask
    assert mask[:, :30, 10:].all() and mask.sum() == 9 * 30 * 86


def test_a_description_overrides_the_headers(tmp_path):
    tags = {"DistanceSourceToDetector": None, "ImagerPixelSpacing": None, "KVP": 99}
    save_sweep(tmp_path, "LCC", **tags)
    given = "[geometry]\nsource_to_detector = 660\npixel_size = 1\ndetector_offset = [20, 3]\n"
    scan, _ = read(tmp_path, given + "[tube]\nkvp = 30\n[detector]\nabsorber = { Se = 0.2 }")
    assert ball_seen_in(scan) == pytest.approx(BALL + np.array([0, 0, 2.8]), abs=0.5)
    assert scan.tube == io.Tube(kvp=30, anode="Rh", filters={"Ag": 0.03})
    scan, _ = read(tmp_path, given + "[tube]\nfilters = { Al = 1 }\n[dicom]\nViewPosition = 'XCCL'")
    assert (scan.tube.filters, scan.notes["ViewPosition"]) == ({"Al": 1}, "XCCL")
    for wrong in (
        "Laterallity = 'L'",
        "KVP = '28'",
        "ImageLaterality = 'left'",
        "StudyID = 'a\\b'",
    ):
        with pytest.raises(ValueError, match=wrong.split()[0]):
            read(tmp_path, f"{given}[dicom]\n{wrong}")


def save_container(path, frames, bits, padding):
    scans = []
    for frame in frames:
        code = bytes(imagecodecs.jpegls_encode(np.ascontiguousarray(frame, np.uint16)))
        scans.append(code[code.index(b"\xff\xda\x00\x08") + 10 : -2] + padding)
    header = struct.pack("<20x5I", len(frames), *frames[0].shape[::-1], bits, 0)
    offsets = len(header) + np.cumsum([0, *map(len, scans)])
    stream = header + b"".join(scans)
    stream += bytes(len(stream) % 2) + offsets.astype("<u4").tobytes().ljust(1024, b"\0")
    tags = {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.7", "Manufacturer": "HOLOGIC, Inc."}
    tags |= {"PatientOrientation": ["A", "R"], "PresentationIntentType": None}
    save(path, np.ones((4, 4)), DistanceSourceToPatient=585, **tags)
    dataset, blocks = pydicom.dcmread(path), [item(), item()]
    for block, part in zip(blocks, (stream[:500], stream[500:]), strict=True):
        block.private_block(0x7E01, "HOLOGIC, Inc.", create=True).add_new(0x12, "OB", part)
    dataset.private_block(0x7E01, "HOLOGIC, Inc.", create=True).add_new(0x10, "SQ", blocks)
    dataset.save_as(path)


@pytest.mark.parametrize("padding", [b"", b"\0"])
def test_hologics_container(tmp_path, padding):
    frames = [view_of_ball(a, pivot=0, turn=0.28 * a).round().T for a in np.linspace(7.5, -7.5, 15)]
    save_container(tmp_path / "a.dcm", frames, 16, padding)
    scan, said = read(tmp_path)
    assert np.array_equal(scan.data, np.stack(frames[::-1]).swapaxes(1, 2))
    assert ball_seen_in(scan) == pytest.approx(BALL, abs=0.5)
    rise, _, run = scan.geometry.col_step.numpy().T
    assert np.degrees(np.arctan2(-rise, run)) == pytest.approx(np.linspace(-2.1, 2.1, 15))
    assert scan.grid.low[0] == pytest.approx(25) and "7E01" in said and "4.2°" in said
    save_container(tmp_path / "a.dcm", frames, 10, padding)
    with pytest.raises(ValueError, match=r"Hologic's Secondary Capture.*processed for display"):
        read(tmp_path)
