"""Nikon, SkyScan and Phoenix folders."""

import re
import shutil

import numpy as np
import pytest
import tifffile
import torch

from ctorch import io
from ctorch.io.store.inputs import require_inputs_spared
from scanner_files import (
    BALL,
    MAKERS,
    MU,
    TURN,
    backprojected,
    misfit,
    pictures,
    write_scan,
)

pytestmark = pytest.mark.filterwarnings("error")
every_maker = pytest.mark.parametrize("maker", MAKERS)
# What rounding to whole counts leaves of a line integral.
EXACT = 1e-4
UNEVEN = TURN + 3 * np.sin(np.arange(36))


def read(path, warning=None, **selection):
    if warning is None:
        return io.read_scan(path, **selection)
    with pytest.warns(UserWarning, match=warning):
        return io.read_scan(path, **selection)


@pytest.mark.parametrize(
    ("maker", "tube"),
    [
        ("nikon", io.Tube(kvp=160, filters={"Cu": 0.25})),
        ("skyscan", io.Tube(kvp=80, filters={"Al": 0.5, "Cu": 0.038})),
        ("phoenix", io.Tube(kvp=100, filters={"Cu": 0.1})),
    ],
)
def test_a_ball_comes_back_in_its_place(tmp_path, maker, tube):
    scan = read(write_scan(tmp_path, maker))
    place, value = backprojected(scan)
    assert place == pytest.approx(BALL, abs=0.1) and value == pytest.approx(MU, rel=0.02)
    assert misfit(scan) < EXACT and scan.tube == tube
    assert scan.notes["sense of rotation"] == "not recorded" and "detector offset" not in scan.notes
    assert "Jane" not in str(scan.notes)


@pytest.mark.parametrize(
    ("maker", "changes", "scene", "warning"),
    [
        ("nikon", {"ObjectOffsetX": 3.2}, {"axis": -3.2}, None),
        ("nikon", {"CentreOfRotationTop": 6, "CentreOfRotationBottom": 6}, {"axis": -3}, None),
        (
            "nikon",
            {"CentreOfRotationTop": 6.7, "CentreOfRotationBottom": 5.3},
            {"axis": -3, "roll": -np.degrees(np.arctan(1.4 / 28))},
            None,
        ),
        (
            "nikon",
            {"ObjectOffsetX": -3, "ObjectRoll": 3, "ObjectTilt": 20},
            {"axis": 3, "roll": 3, "tilt": 20},
            None,
        ),
        ("nikon", {"DetectorOffsetX": 2, "DetectorOffsetY": 3}, {"detector": (3, -2)}, "sign"),
        ("nikon", {"InitialAngle": 25, "AngularStep": -5}, {"angles": 25 - TURN / 2}, None),
        ("nikon", {"AngularStep": None, "Projections": None}, {}, "one full turn"),
        ("nikon", {"VoxelSizeX": 0.7}, {}, "VoxelSizeX is 0.7 mm"),
        ("nikon", {"Name": "old name"}, {}, None),
        ("nikon", {"InputFolderName": "D:\\Scans\\ball"}, {}, None),
        (
            "nikon",
            {"Units": "cm", "SrcToObject": 5, "SrcToDetector": 10, "VoxelSizeX": 0.05}
            | {"DetectorPixelSizeX": 0.1, "DetectorPixelSizeY": 0.1, "ObjectOffsetX": 0.3},
            {"axis": -3},
            None,
        ),
        ("skyscan", {"Optical Axis (line)": 16}, {"detector": (-2.5, 0)}, None),
        ("skyscan", {"Optical Axis (line)": 500}, {}, "not among 28 pixels"),
        ("skyscan", {"Postalignment": 1.5}, {"detector": (0, 1.5)}, None),
        ("skyscan", {"Postalignment": 29.5}, {}, "not applied"),
        ("skyscan", {"Rotation Direction": "CW"}, {"angles": -TURN}, None),
        (
            "skyscan",
            {"Rotation Step (deg)": 5.5, "Use 360 Rotation": "NO"},
            {"angles": 0.55 * TURN},
            None,
        ),
        ("skyscan", {"Use 360 Rotation": "NO"}, {}, "make 360°"),
        ("skyscan", {"Number Of Files": 37}, {}, None),
        ("skyscan", {"Camera to Source (mm)": None}, {}, None),
        ("skyscan", {"Camera binning": None}, {}, None),
        ("skyscan", {"Image Pixel Size (um)": None}, {}, None),
        ("skyscan", {"Camera Pixel Size (um)": 1000}, {}, None),
        ("skyscan", {"Camera Pixel Size (um)": 400}, {}, "give 400 µm"),
        ("skyscan", {"Number of connected scans": 3}, {}, "one of 3 connected parts"),
        ("phoenix", {"cx": 21, "cy": 12, "CalibValue": -0.5}, {"detector": (-1.5, -1)}, None),
        ("phoenix", {"cx": None, "cy": None}, {}, None),
        ("phoenix", {"RotationSector": 216}, {"angles": 0.6 * TURN}, None),
        ("phoenix", {"PixelsizeX": 0.5, "Binning": 1}, {}, None),
        ("phoenix", {"PixelsizeX": 0.5}, {}, "PixelsizeX is 0.5"),
        ("phoenix", {"PixelsizeX": 0.5, "Binning": 1, "VoxelSizeX": None}, {}, "binned by 2"),
        ("phoenix", {"Magnification": 2.5}, {}, "FDD / FOD is 2"),
        ("phoenix", {"Filter": "Unknown"}, {}, "taken as unfiltered"),
    ],
)
def test_settings_give_the_rays_of_the_laboratory(tmp_path, maker, changes, scene, warning):
    assert misfit(read(write_scan(tmp_path, maker, changes, pictures(**scene)), warning)) < EXACT


@pytest.mark.parametrize(
    ("maker", "changes", "message"),
    [
        ("nikon", {"SrcToObject": None}, "no value for SrcToObject"),
        ("nikon", {"SrcToObject": "fifty"}, "line 7: SrcToObject must be a number, got 'fifty'"),
        ("nikon", {"SrcToObject": 0}, "must be positive"),
        ("nikon", {"WhiteLevel": "60,000"}, "thousands separator"),
        ("nikon", {"Projections": "2.000"}, "whole number"),
        ("nikon", {"Units": "pixels"}, "unit of length"),
        ("nikon", {"Units": "mm\n[XTekHelixCT]"}, "helical"),
        ("nikon", {"DetectorPixelsX": 28, "DetectorPixelsY": 40}, "turned by 90°"),
        ("skyscan", {"Scanning Trajectory": "SPIRAL"}, "spiral"),
        ("skyscan", {"Camera Offset": "ON"}, "offset scan"),
        ("skyscan", {"Number Of Horizontal Offset Positions": 2}, "offset scan"),
        ("phoenix", {"NumTiles": 2}, "tiled"),
        ("phoenix", {"Active": 1}, "helix"),
        ("phoenix", {"Tilt": 45}, "laminography"),
        ("phoenix", {"NumberImages": None}, r"NumberImages under \[CT\]"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, maker, changes, message):
    with pytest.raises(ValueError, match=message):
        io.read_scan(write_scan(tmp_path, maker, changes))


def test_skyscans_rounded_pixel_size_gives_way_to_the_cameras(tmp_path):
    changes = {"Camera Pixel Size (um)": 1.234, "Image Pixel Size (um)": 1.23}
    steps = read(write_scan(tmp_path, "skyscan", changes)).geometry.col_step
    assert steps[0].norm().item() == pytest.approx(2 * 1.234e-3)


@every_maker
def test_settings_in_other_spellings(tmp_path, maker):
    path = write_scan(tmp_path, maker)
    text = path.read_text().replace("Jane", "Zoë").replace("(um)", "(µm)")
    commas = re.sub(r"(?<=\d)\.(?=\d)", ",", text)
    for content in (
        text.encode("utf-16"),
        text.encode("utf-8-sig"),
        commas.encode("cp1252"),
        text.lower().replace("=", " = ").replace("\n", "\r").encode(),
    ):
        path.write_bytes(content)
        scan = read(path)
        assert misfit(scan) < EXACT and scan.tube.filters["Cu"] in (0.25, 0.038, 0.1)


@every_maker
def test_a_folder_with_all_that_scanners_leave(tmp_path, maker):
    folder = tmp_path / "proj"
    closed = [*TURN, 360] if maker != "skyscan" else TURN
    path = write_scan(folder, maker, frames=pictures(closed))
    (tmp_path / "rec").mkdir()
    for place in (folder, tmp_path / "rec"):
        shutil.copy(path, place / f"ball_rec{'on' * (maker == 'nikon')}{path.suffix}")
    shutil.copy(path, f"{path}.bak")
    strays = ["_arc", "_spr", "_iif", "_rec0001", "_rec0002", "_Dark_333", "_bright_100kV_1Det"]
    for name in [*strays, "10_0001", "_pp1", "_ShadingCorrection"]:
        tifffile.imwrite(folder / f"ball{name}.tif", np.ones((28, 40), "u2"))
    for name in ("ball.pcr", "ball.pcj", "ball.vgi", "notes.log", "ball_0001.bmp"):
        (folder / name).write_text("[General]\nSize=1\n")
    (folder / "slice.dcm").write_bytes(bytes(128) + b"DICM")
    for given in (folder, tmp_path):
        scan = read(given)
        assert len(scan.geometry) == 36 and misfit(scan) < EXACT


@every_maker
def test_selection_acts_while_reading(tmp_path, maker):
    path = write_scan(tmp_path, maker)
    whole = read(path)
    tifffile.imwrite(sorted(tmp_path.glob("*.tif"))[2], np.ones((3, 3), "u2"))  # never opened
    views, rows, cols = slice(1, 30, 3), slice(3, 20), slice(5, None, 2)
    part = read(path, views=views, rows=rows, cols=cols, binning=2)
    expected = whole[views].reduced(rows, cols, 2)
    assert torch.equal(part.transmission(), expected.transmission()) and part.grid == expected.grid
    assert torch.allclose(part.geometry.pixel_centers(), expected.geometry.pixel_centers())


@every_maker
def test_missing_frames_leave_the_others_at_their_angles(tmp_path, maker):
    path = write_scan(tmp_path, maker)
    for gone in [sorted(tmp_path.glob("*.tif"))[i] for i in (0, 7)]:
        gone.unlink()
    scan = read(path, "2 of 36 frames are missing")
    assert len(scan.geometry) == 34 and misfit(scan) < EXACT


@pytest.mark.parametrize(
    ("name", "warning"),
    [("BALL_{}.TIFF", None), ("ball_{:06d}.tif", None), ("view{:03d}.tif", "taking view001")],
)
def test_frames_of_other_names(tmp_path, name, warning):
    assert misfit(read(write_scan(tmp_path, "nikon", name=name), warning)) < EXACT


def test_slices_are_not_taken_for_frames(tmp_path):
    path = write_scan(tmp_path, "skyscan", name="ball_rec{:04d}.tif")
    with pytest.raises(ValueError, match="no frames named 'ball'"):
        io.read_scan(path.rename(tmp_path / "ball_rec.log"))


def test_a_last_frame_that_went_back_to_the_start(tmp_path):
    changes = {"Rotation Step (deg)": 5.5, "Use 360 Rotation": "NO", "Number Of Files": 37}
    path = write_scan(tmp_path, "skyscan", changes, pictures([*(0.55 * TURN), 0]))
    assert misfit(read(path, "repeats the first view")) < EXACT


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {"DetectorPixelsX": 80, "DetectorPixelsY": 57, "VoxelSizeX": 0.25}
            | {"DetectorPixelSizeX": 0.5, "DetectorPixelSizeY": 0.5},
            "binned by 2",
        ),
        ({"DetectorPixelsX": 60}, "cropped about the middle"),
    ],
)
def test_frames_of_another_size(tmp_path, changes, warning):
    assert misfit(read(write_scan(tmp_path, "nikon", changes), warning)) < EXACT


@pytest.mark.parametrize(
    ("maker", "name", "header", "row", "sign"),
    [
        ("nikon", "ball.ang", "Proj\tAngle(deg)", "{}:\t{:08.4f}", 1),
        ("nikon", "ball.ang", "Angles", "{}: {:.4f}", -1),
        ("nikon", "_ctdata.txt", "Projections\tFrames\n36\t1\nProj\tAngle(deg)", "{}\t{}\t9.5", 1),
        ("nikon", "ball_ctdata.txt", "Projections Frames\n36 1\nheading", "{} {} 9", 1),
        ("phoenix", "ball.pcp", "ImgNr;U;RotPos", "{};100;{}", 1),
        ("phoenix", "ball.pcp", "Datos|x\nImgNr\tU\tRotPos\tI", "{}\t100\t{}\t60", 1),
    ],
)
def test_angle_files(tmp_path, maker, name, header, row, sign):
    path = write_scan(tmp_path, maker, frames=pictures(UNEVEN))
    rows = [row.format(i, sign * angle) for i, angle in enumerate([*UNEVEN, 360.0], start=1)]
    for mark in ".,":
        (tmp_path / name).write_text("\n".join([header, *rows]).replace(".", mark))
        assert misfit(read(path)) < 10 * EXACT
    (tmp_path / name).write_text("\n".join([header, *rows[:20]]))
    with pytest.raises(ValueError, match="none for frame 21"):
        io.read_scan(path)


def test_an_angle_file_that_disagrees_with_the_settings(tmp_path):
    path = write_scan(tmp_path, "nikon", frames=pictures(TURN / 2))
    np.savetxt(tmp_path / "ball.ang", TURN / 2)
    assert misfit(read(path, "up to 175° from the settings' even steps of 10°")) < EXACT


def test_a_white_level_that_the_frames_cannot_hold(tmp_path):
    path = write_scan(tmp_path, "skyscan", frames=(pictures() >> 8).astype("u1"))
    assert read(path, "uint8 frames cannot hold the white level 60000").flat is None


def test_a_small_offset_of_the_axis_keeps_the_ball_in_its_place(tmp_path):
    scan = read(write_scan(tmp_path, "nikon", {"ObjectOffsetX": 1.5}, pictures(axis=-1.5)))
    place, value = backprojected(scan)
    assert place == pytest.approx(BALL, abs=0.06) and value == pytest.approx(MU, rel=0.02)


def test_nikon_takes_the_axis_that_its_reconstruction_found(tmp_path):
    path = write_scan(tmp_path, "nikon", {"ObjectOffsetX": 3}, pictures(axis=-3))
    path.rename(tmp_path / "ball_recon.xtekct")
    scan = read(write_scan(tmp_path, "nikon", frames=[]))
    assert misfit(scan) < EXACT and "recorded axis" in scan.notes


def test_an_oversize_scan_is_read_only_by_parts(tmp_path):
    for part in ("00", "01"):
        changes = {"Filename Prefix": f"ball~{part}", "Number of connected scans": 2}
        path = write_scan(tmp_path, "skyscan", changes, name=f"ball~{part}{{:06d}}.tif")
        shutil.copy(path, tmp_path / f"ball~{part}.log")
    for given in (tmp_path, path):
        with pytest.raises(ValueError, match=r"oversize .* ball~00.log, ball~01.log"):
            io.read_scan(given)
    assert misfit(read(tmp_path / "ball~01.log", "read alone")) < EXACT


def test_several_scans_in_a_folder_are_listed(tmp_path):
    write_scan(tmp_path, "nikon", frames=[])
    write_scan(tmp_path, "phoenix", frames=[])
    with pytest.raises(ValueError, match=r"name one of them: ball\.pca, ball\.xtekct"):
        io.read_scan(tmp_path)


@pytest.mark.parametrize(
    ("text", "filters"),
    [
        ("No Filter", {}),
        ("Al 1mm", {"Al": 1}),
        ("0,5 mm Aluminium + 100um Tin", {"Al": 0.5, "Sn": 0.1}),
        ("0.1Cu+0.2Cu", {"Cu": 0.3}),
        ("Al+Cu", None),
        ("Al 1 inch", None),
    ],
)
def test_filters_as_people_write_them(tmp_path, text, filters):
    path = write_scan(tmp_path, "phoenix", {"Filter": text})
    scan = read(path, "unfiltered" if filters is None else None, views=slice(1))
    assert scan.tube.filters == pytest.approx(filters or {})


@every_maker
def test_no_input_is_written_over(tmp_path, maker):
    path = write_scan(tmp_path / "scan", maker)
    (table := path.with_suffix(".ang")).write_text("1: 0")
    (result := path.with_name("maps.h5")).write_text("an earlier result")
    for given in (path, path.parent, tmp_path):
        require_inputs_spared([given], [result])
        for output in (path, table, sorted(path.parent.glob("*.tif"))[5]):
            with pytest.raises(FileExistsError, match="is an input"):
                require_inputs_spared([given], [output])


# Typed from each sample: the frames' name, first number and count, a view's step, the frame's
# shape, the two distances, the pixel at the axis in µm, the white level and the tube.
SAMPLES = {
    "nikon/radiogram.xtekct": (
        ("SNO20160626_R20_00_025Cu_{:04d}", 1, 3142, 0.1145767),
        ((2000, 1500), 76.7512, 1127.464, 13.6148, 60000, "160 kV, W anode, 0.25 mm Cu"),
    ),
    "nikon/settings.xtekct": (
        ("SNO20160707_R02_01_Cu025_{:04d}", 1, 3142, 0.1145767),
        ((2000, 2000), 76.7193, 1127.464, 13.6092, 60000, "160 kV, W anode, 0.25 mm Cu"),
    ),
    "nikon/sim_barrel.xtekct": (
        ("SNO20160626_R20_00_025Cu_{:04d}", 1, 3142, 0.1145767),
        ((500, 500), 76.7512, 1127.464, 54.4594, 60000, "160 kV, W anode, 0.25 mm Cu"),
    ),
    "phoenix/a.pca": (
        ("a{:05d}", 1, 2000, 0.18),
        ((2024, 1600), 22.192, 793.007, 5.59693, 1136, "100 kV, W anode, 0.1 mm Cu"),
    ),
    "phoenix/b.pca": (
        ("b{:05d}", 1, 2300, 360 / 2300),
        ((2024, 2000), 52.9919, 805.204, 13.16236, 2519, "100 kV, W anode, no filter"),
    ),
    "skyscan/1172.log": (
        ("Control01{:04d}", 0, 3978, 0.05),
        ((2672, 4000), 40.03, 212.399, 1.65905, None, "49 kV, W anode, no filter"),
    ),
    "skyscan/1272.log": (
        ("Tooth001~00{:08d}", 0, 319, 0.6),
        ((1092, 1632), 67.1159, 174.0727, 8.559493, 57000, "80 kV, W anode, 1 mm Al"),
    ),
    "skyscan/2214.log": (
        ("104016~00{:08d}", 0, 1104, -0.2),
        ((972, 1536), 27.251, 313.563, 13.001449, 58000, "70 kV, W anode, no filter"),
    ),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_real_settings_with_frames_of_their_size_and_number(data_dir, tmp_path, sample, recwarn):
    (name, first, count, step), (shape, to_axis, to_detector, pixel, white, tube) = SAMPLES[sample]
    shutil.copy(data_dir / "scanner_logs" / sample, tmp_path)
    frame = tmp_path / f"{name.format(first)}.tif"
    tifffile.imwrite(frame, np.full(shape, 1000, "u2"))
    for number in range(first + 1, first + count):
        (tmp_path / f"{name.format(number)}.tif").hardlink_to(frame)
    scan = io.read_scan(tmp_path, views=slice(0, None, count - 1))
    panel = scan.geometry
    assert scan.data.shape == (2, *shape) and str(scan.tube) == tube
    assert scan.flat is None if white is None else (scan.flat == white).all()
    assert panel.source[0].norm() == pytest.approx(to_axis, rel=1e-5)
    assert (panel.center - panel.source)[0].norm() == pytest.approx(to_detector, rel=1e-4)
    assert 1e3 * scan.grid.spacing[-1] == pytest.approx(pixel, rel=1e-3)
    start, end = torch.atan2(*panel.col_step[:, 1:].T).rad2deg().tolist()
    assert (end - start - step * (count - 1) + 180) % 360 == pytest.approx(180, abs=1e-3)
    expected = {
        "sim_barrel.xtekct": ["VoxelSizeX"],
        "b.pca": ["multiscan", "'Unknown'"],
        "1172.log": ["thermal"],
        "1272.log": ["connected"],
        "2214.log": ["connected", "thermal"],
    }.get(sample.split("/")[1], [])
    assert all(word in str(w.message) for word, w in zip(expected, recwarn, strict=True))
    assert "someone" not in str(scan.notes)
