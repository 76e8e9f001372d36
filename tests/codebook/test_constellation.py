import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain


@pytest.mark.parametrize("build_points", [ps.qam, ps.psk])
@pytest.mark.parametrize("m", [2**k for k in range(1, 11)])
def test_constellation_has_unit_energy_and_gray_labels(build_points, m):
    points = build_points(m)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distance = abs(points[:, None] - points) + 9 * np.eye(m)
    i, j = np.nonzero(distance < distance.min() * 1.0001)
    assert distance.min() > 1e-3
    assert (plain.bit_errors(i, j) == 1).all()


def test_qam_has_in_phase_bits_first_and_levels_ascending():
    np.testing.assert_allclose(ps.qam(16)[::4].real * 10**0.5, [-3, -1, 3, 1])
    np.testing.assert_allclose(ps.qam(8)[:4] * 6**0.5, [-3 - 1j, -3 + 1j, -1 - 1j, -1 + 1j])
    assert ps.qam(2).tolist() == [-1, 1]


@pytest.mark.parametrize(("m", "side", "energy"), [(32, 6, 20), (128, 12, 82), (512, 24, 330)])
def test_cross_qam_is_square_without_corners(m, side, energy):
    levels = range(1 - side, side, 2)
    cross = {i + 1j * q for i in levels for q in levels if min(abs(i), abs(q)) < 2 * side / 3}
    assert set((ps.cross_qam(m) * energy**0.5).round(9)) == cross


def test_cross_qam_labels_match_reference():
    np.testing.assert_allclose(
        ps.cross_qam(32)[4:8] * 20**0.5, [-5 + 3j, -5 + 1j, -5 - 3j, -5 - 1j]
    )
    np.testing.assert_allclose(
        ps.cross_qam(128)[:4] * 82**0.5, [-7 + 9j, -7 + 11j, -1 + 9j, -1 + 11j]
    )
