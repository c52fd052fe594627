import mne
import numpy as np
import pytest
from mne.transforms import Transform, rotation
from numpy.testing import assert_allclose

from mne_dcm import Dipoles, plot_dipoles

POSITIONS = {"$V_1{$": (8, -80, 10), "_left": (-40, -20, 50)}
PLANES = ([1, 2], [0, 2], [0, 1])


def test_sources_stand_at_their_mni_positions_inside_the_skull():
    from matplotlib.path import Path

    figure = plot_dipoles(Dipoles(POSITIONS))
    figure.canvas.draw()
    points = np.array(list(POSITIONS.values()))
    for axes, plane in zip(figure.axes, PLANES, strict=True):
        drawn = np.vstack([dots.get_offsets() for dots in axes.collections])
        assert_allclose(drawn, points[:, plane], atol=1e-4)
        scalp, skull = (line.get_xydata() for line in axes.lines)
        assert Path(skull).contains_points(drawn).all()
        assert Path(scalp).contains_points(skull).all()
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == [r"\$V_1{\$", "_left"]


def test_arrows_turn_from_the_head_frame_to_mni():
    trans = Transform("mri", "head", rotation(z=np.pi / 2))
    dipoles = Dipoles({"a": (10, 20, 30)}, trans=trans)
    arrow = plot_dipoles(dipoles, orientations=[[0, 5, 0]]).axes[2].texts[0]
    assert_allclose(np.subtract(arrow.xy, arrow.xyann), [22, 0], atol=1e-4)
    for orientations in ([0, 0, 1], [[0, 0, 0]], [[0, np.nan, 1]]):
        with pytest.raises(ValueError, match="non-zero vectors"):
            plot_dipoles(dipoles, orientations=orientations)


def test_a_map_shows_its_largest_change_along_each_line_of_sight():
    grid, place = Dipoles.grid(), np.array([-40, -20, 50])
    values = np.where((grid.positions == place).all(axis=1), -3.0, 1.0)
    vertices = [grid.source_space()[0]["vertno"]]
    stc = mne.VolSourceEstimate(values[:, None], vertices, 0, 1)
    figure = plot_dipoles(grid, stc=stc, grid=grid)
    assert not figure.legends
    for axes, plane in zip(figure.axes, PLANES, strict=False):
        image = axes.images[0]
        row, column = np.argwhere(image.get_array() == -3)[0]
        left, _, bottom, _ = image.get_extent()
        assert_allclose([left + 10 * column + 5, bottom + 10 * row + 5], place[plane])
        assert image.get_clim() == (-3, 3)
    with pytest.raises(TypeError, match=r"Dipoles.grid\(\)"):
        plot_dipoles(grid, stc=stc)


def test_estimated_positions_have_a_line_and_a_region_and_patches_a_circle():
    dipoles = Dipoles({"A": (0, 0, 20)}, radius=12)
    cov = np.diag([4.0, 9.0, 16.0])
    above = plot_dipoles(dipoles, positions=[(10, 5, 20)], positions_cov=[cov]).axes[2]
    assert_allclose(above.collections[0].get_offsets(), [(10, 5)])
    assert_allclose(above.lines[-1].get_xydata(), [(0, 0), (10, 5)], atol=1e-4)
    region, circle = above.patches
    assert_allclose(np.ptp(region.get_xy(), axis=0), 2 * 2.146 * np.array([2, 3]), 0.01)
    assert circle.radius == 12
    with pytest.raises(ValueError, match=r"positions must be finite, with the shape"):
        plot_dipoles(dipoles, positions=[1, 2, 3])
