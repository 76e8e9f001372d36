"""MATLAB-style arguments (floats, 1 × 1 arrays, rows and columns) equal their canonical forms."""

import numpy as np
import pytest

import pass_sm as ps

SM = ps.SM(1, 4, 4)


@pytest.mark.parametrize("convert", [float, np.float32, lambda n: np.full((1, 1), float(n))])
def test_integer_argument_accepts_integral_float(convert):
    assert repr(ps.GSM(*map(convert, (4, 8, 2, 3, 16)))) == repr(ps.GSM(4, 8, 2, 3, 16))
    assert ps.QSM(*map(convert, (4, 8, 16))) == ps.QSM(4, 8, 16)
    np.testing.assert_array_equal(ps.qam(convert(16)), ps.qam(16))
    np.testing.assert_array_equal(SM.bits(convert(6)).ravel(), [0, 1, 1, 0])
    room = ps.Room(convert(4), k_db=convert(3))
    np.testing.assert_array_equal(
        room.sample(SM, convert(5), convert(7)), ps.Room(4, 3).sample(SM, 5, 7)
    )


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_vector_argument_accepts_row_or_column(shape):
    curve = ps.union_bound(SM, ps.Rayleigh(), np.reshape([0, 5], shape))
    assert curve == ps.union_bound(SM, ps.Rayleigh(), [0, 5])
    assert ps.Room(ue=np.reshape([5, 5, 0], shape)) == ps.Room(ue=(5, 5, 0))
    points = ps.psk(4)
    custom = ps.SM(1, 4, 4, constellation=points.reshape(shape))
    assert custom == ps.SM(1, 4, 4, constellation=points)
    x = SM.modulate(np.reshape([0.0, 1, 1, 0], shape))
    np.testing.assert_array_equal(x.ravel(), SM.codebook[6])
    assert SM.demodulate(x.reshape(shape)).ravel().tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("m", [4, 16, 64])
def test_unit_energy_check_accepts_points_rounded_to_four_digits(m):
    scheme = ps.SM(1, 2, m, constellation=ps.qam(m).round(4))
    assert np.mean(abs(scheme.points) ** 2) == pytest.approx(1, abs=1e-6)
    custom = ps.Codebook(scheme.codebook.round(4))
    np.testing.assert_allclose(custom.codebook, ps.SM(1, 2, m).codebook, atol=2e-4)
    with pytest.raises(ValueError, match="mean energy 1"):
        ps.SM(1, 2, m, constellation=1.01 * ps.qam(m))
