import pytest
import torch

from ctorch import Grid, monitor


def test_a_row_shares_its_scale_and_shows_middle_slices(tmp_path):
    volume = torch.arange(60.0).reshape(3, 4, 5)
    path = tmp_path / "new" / "images.png"
    figure = monitor.plot_images({r"$\bad$": volume, "b": volume[0]}, path, grid=Grid((3, 4, 5)))
    first, second = (ax.images[0] for ax in figure.axes[:2])
    assert first.get_array().tolist() == volume[1].tolist()
    assert first.get_clim() == second.get_clim() == pytest.approx((0, 39), abs=0.1)
    assert path.read_bytes().startswith(b"\x89PNG")


def test_a_label_keeps_its_colour_across_panels():
    figure = monitor.plot_curves({"p": {"a": [3, 2], "_b": ([1, 5], [2, 1])}, "q": {"_b": [1, 2]}})
    left, right = figure.axes
    assert left.lines[1].get_xydata().tolist() == [[1, 2], [5, 1]]
    assert left.lines[1].get_color() == right.lines[0].get_color() != left.lines[0].get_color()
    assert [text.get_text() for text in left.get_legend().texts] == ["a", "_b"]


def test_a_profile_runs_through_the_point_in_millimetres():
    grid, image = Grid((2, 3), (4, 1)), torch.arange(6.0).reshape(2, 3)
    (ax,) = monitor.plot_profiles({"a": image}, grid=grid, axis=0, through=(0, 1)).axes
    assert ax.lines[0].get_xydata().tolist() == [[-2, 2], [2, 5]]
    assert ax.get_xlabel() == "y (mm)"
    with pytest.raises(ValueError, match="through must lie between"):
        monitor.plot_profiles({"a": image}, grid=grid, through=(0, 9))
