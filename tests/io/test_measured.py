import h5py
import numpy as np
import pytest
import scipy.io
import torch

import ctorch
from ctorch import io


def test_helsinki_challenge_scan_matches_its_published_segmentation(data_dir):
    scan = io.read_scan(data_dir / "htc2022/htc2022_ta_full.mat", views=slice(0, None, 60))
    assert scan.tube == io.Tube(kvp=45, anode="Mo", filters={"Al": 0.5})
    assert scan.grid.shape == (512, 512)
    assert scan.grid.spacing[0] == pytest.approx(0.14832, abs=1e-5)
    published = scipy.io.loadmat(data_dir / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")
    disc = torch.tensor(published["reconFullFbpSeg"]).float()
    projector = ctorch.Projector(scan.grid, scan.geometry)

    def agreement(image):
        return np.corrcoef(projector(image).flatten(), scan.data.flatten())[0, 1]

    assert agreement(disc.flip(0)) > 0.99 > agreement(disc)


def test_quail_in_matlab_7_3(data_dir):
    scan = io.read_scan(data_dir / "quail/QuailChestPhantomALow_ct_project_2d.mat")
    assert scan.data.shape == (720, 552)
    assert scan.tube == io.Tube(kvp=50, anode="W")
    assert scan.geometry.source[180].tolist() == [0, 252]


@pytest.mark.parametrize(
    "sizes",
    [
        {"pixelSize": 0.05},
        {"pixelSize": 0.05, "pixelSizePost": 0.2},
        {"pixelSize": 0.2, "pixelSizeRaw": 0.05},
    ],
)
def test_helsinki_pixels_are_binned_once(tmp_path, sizes):
    parameters = {"distanceSourceOrigin": 400, "distanceSourceDetector": 500, "binningPost": 4}
    struct = {"sinogram": np.ones((2, 8)), "parameters": parameters | sizes | {"angles": [0, 90]}}
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": struct})
    steps = io.read_scan(tmp_path / "a.mat").geometry.col_step
    assert steps.norm(dim=1).tolist() == pytest.approx([0.2, 0.2])


def test_limited_angle_struct(tmp_path):
    parameters = {"distanceSourceOrigin": 400, "distanceSourceDetector": 500, "pixelSizePost": 0.2}
    struct = {"sinogram": np.ones((3, 8)), "parameters": parameters | {"angles": [90, 90.5, 91]}}
    scipy.io.savemat(tmp_path / "a.mat", {"CtDataLimited": struct})
    scan = io.read_scan(tmp_path / "a.mat")
    assert scan.geometry.source[0].tolist() == [0, 400]
    assert scan.tube is None
    scipy.io.savemat(tmp_path / "b.mat", {"CtData": struct | {"parameters": parameters}})
    with pytest.raises(ValueError, match=r"b.mat: the struct has no parameters.angles"):
        io.read_scan(tmp_path / "b.mat")


def test_tooth(data_dir):
    scan = io.read_scan(data_dir / "tooth/tooth.h5", views=slice(1, None, 7))
    with h5py.File(data_dir / "tooth/tooth.h5") as file:
        data, flat, dark = (file[f"exchange/data{end}"][()] for end in ("", "_white", "_dark"))
    expected = (data - dark.mean(0)) / (flat.mean(0) - dark.mean(0))
    np.testing.assert_allclose(scan.transmission(), expected[1::7], rtol=1e-5)


def test_data_exchange_axes_and_units(tmp_path):
    data = np.arange(24, dtype=np.uint16).reshape(2, 3, 4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=data).attrs["axes"] = np.bytes_("y:theta:x")
        file.create_dataset("exchange/theta", data=[0, 1, np.pi / 2]).attrs["units"] = "radians"
        for axis in "xy":
            file[f"measurement/instrument/detector/actual_pixel_size_{axis}"] = 2e-6
    scan = io.read_scan(tmp_path / "a.h5", views=slice(2, 3))
    assert scan.data[0].tolist() == data[:, 2].tolist()
    assert scan.geometry.col_step[0].tolist() == pytest.approx([0, 0.002, 0])


def test_an_absurd_size_is_refused_with_the_estimate(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", shape=(10**5,) * 3, dtype="f4", chunks=(1, 10, 10))
    with pytest.raises(MemoryError, match=r"a.h5: .* needs about 8e\+06 GB"):
        io.read_scan(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["htc2022/htc2022_ta_full.mat", "tooth/tooth.h5"])
@pytest.mark.parametrize("length", [0, 5, 130, 3000, 500_000])
def test_a_file_cut_short_is_refused_by_name(data_dir, tmp_path, name, length):
    path = tmp_path / name.split("/")[1]
    path.write_bytes((data_dir / name).read_bytes()[:length])
    with pytest.raises(ValueError, match=f"{path.name}: .*(damaged|empty)"):
        io.read_scan(path)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nothing.h5: no such file"):
        io.read_scan(tmp_path / "nothing.h5")
