import numpy as np
import pytest
from scipy import stats

import pass_sm as ps
from pass_sm import plain

from ..helpers import compute_plain_moments

SCHEME = ps.SM(2, 4, 4)
FOLLOWING = {"follow": True, "pinch_spacing": 1.7}
NON_DEFAULT = {
    "d_x": 9,
    "d_y": 13,
    "d_z": 4,
    "frequency": 28e9,
    "n_g": 1.7,
    "ue_height": 1.5,
    "antenna_spacing": 0.7,
    "path_loss_exponent": 2.6,
    "waveguide_loss": 0.3,
}


@pytest.mark.parametrize("options", [{}, NON_DEFAULT, NON_DEFAULT | FOLLOWING])
def test_line_of_sight_matches_plain_implementation(options):
    room = ps.Room(3, np.inf, (7, 12, 0.5), **options)
    expected, _ = compute_plain_moments(room, SCHEME, np.random.default_rng(0), 1)
    np.testing.assert_allclose(room.sample(SCHEME, 20), expected.repeat(20, axis=0), rtol=1e-9)
    np.testing.assert_allclose(room.moments(SCHEME)[0], expected[0], rtol=1e-9)


@pytest.mark.parametrize("k_db", [-np.inf, 0, 10])
def test_scattering_is_white_and_gaussian(k_db):
    room = ps.Room(2, k_db, (3, 4, 1))
    n = 40_000
    mean, variance = room.moments(SCHEME)
    np.testing.assert_allclose(abs(mean) ** 2 / variance, 10 ** (k_db / 10))
    standardized = (room.sample(SCHEME, n) - mean) / np.sqrt(variance / 2)
    white = standardized.reshape(n, -1).view(float)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    # Each covariance has a standard error of at most √(2/n).
    assert abs(white.T @ white / n - np.eye(32)).max() < 4 * np.sqrt(2 / n)


@pytest.mark.parametrize(
    "options",
    [
        {},
        NON_DEFAULT,
        NON_DEFAULT | FOLLOWING | {"blockage": 0.1},
        {"blockage": 0.1},
        {"blockage": 0.1, "ue": (1, 2, 3)},
    ],
)
def test_sample_distribution_matches_plain_implementation(options):
    room = ps.Room(**options)
    n = 30_000
    rng = np.random.default_rng(1)
    actual = room.sample(SCHEME, n)
    expected = plain.fade(rng, *compute_plain_moments(room, SCHEME, rng, n))
    for statistic in (
        lambda h: abs(h[:, 0, 0]),
        lambda h: abs(h[:, 3, 6]),
        lambda h: np.angle(h[:, 0, 2] / h[:, 1, 2]),
        lambda h: abs(h[:, :, 1]).sum(axis=1),
    ):
        assert stats.ks_2samp(statistic(actual), statistic(expected)).pvalue > 1e-3
    power = np.mean(abs(expected) ** 2, axis=(1, 2))
    assert abs(10 ** (room.mean_gain_db(SCHEME) / 10) - power.mean()) < 4 * power.std() / n**0.5


def test_spacings_match_centred_explicit_pinches():
    room = ps.Room(waveguide_spacing=2, pinch_spacing=1)
    pinches = [(x, y, 3) for y in (9, 11) for x in (8.5, 9.5, 10.5, 11.5)]
    np.testing.assert_array_equal(room.pinch_positions(SCHEME), pinches)
    np.testing.assert_array_equal(
        ps.Room(pinches=pinches).sample(SCHEME, 9), room.sample(SCHEME, 9)
    )


def test_sample_is_determined_by_seed():
    first, repeated, other = (ps.Rayleigh().sample(SCHEME, 5, seed) for seed in (1, 1, 2))
    assert (first == repeated).all()
    assert (first != other).all()


def test_measured_samples_matrices_uniformly():
    matrices = np.arange(1, 49).reshape(3, 2, 8) * (1 + 2j)
    samples = ps.Measured(matrices).sample(SCHEME, 3000)
    counts = [(samples == matrix).all(axis=(1, 2)).sum() for matrix in matrices]
    assert sum(counts) == 3000
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(("x", "first_x"), [(7, 6.25), (0.2, 0), (20, 18.5)])
def test_follow_centres_pinches_on_ue_within_room(x, first_x):
    room = ps.Room(ue=(x, 3, 1), follow=True, pinch_spacing=0.5)
    np.testing.assert_allclose(
        room.pinch_positions(SCHEME)[:, 0], np.tile(first_x + np.arange(4) / 2, 2)
    )
    fixed_room = ps.Room(ue=room.ue, pinches=room.pinch_positions(SCHEME))
    for compute_curve in (ps.union_bound, ps.simulate):
        expected = compute_curve(SCHEME, fixed_room, [70, 85]).ber
        np.testing.assert_allclose(compute_curve(SCHEME, room, [70, 85]).ber, expected, rtol=1e-6)


@pytest.mark.parametrize(("side", "snr_db", "published"), [(10, 100, 8.8452), (40, 120, 13.0658)])
def test_following_pinch_matches_published_ergodic_rate(side, snr_db, published):
    room = ps.Room(1, np.inf, d_x=side, d_y=side, ue_height=0, frequency=28e9, follow=True)
    snr = 10 ** (snr_db / 10)
    half = side / 2

    def compute_mean_log(a):  # of ln(y² + a), for y from 0 to half the side
        return np.log(half**2 + a) - 2 + 2 * np.sqrt(a) / half * np.arctan(half / np.sqrt(a))

    snr_at_one_metre = snr * (room.wavelength / (4 * np.pi)) ** 2
    exact = (
        compute_mean_log(room.d_z**2 + snr_at_one_metre) - compute_mean_log(room.d_z**2)
    ) / np.log(2)
    assert exact == pytest.approx(published - 0.002, abs=3e-4)  # Z. Ding's, with c = 3e8
    rates = np.log2(1 + snr * abs(room.sample(ps.SM(1, 1, 2), 400_000).ravel()) ** 2)
    assert abs(rates.mean() - exact) < 4 * stats.sem(rates)


@pytest.mark.parametrize("options", [{}, FOLLOWING | {"blockage": 0.1}])
def test_ue_area_matches_mixture_of_fixed_positions(options):
    room = ps.Room(ue_area=((2, 5), (11, 20)), **options)
    rng = np.random.default_rng(0)
    positions = rng.uniform([2, 11, 0], [5, 20, 2 * np.pi], (1000, 3))
    expected = np.concatenate(
        [
            plain.fade(rng, *compute_plain_moments(ps.Room(ue=ue, **options), SCHEME, rng, 1))
            for ue in positions
        ]
    )
    actual = room.sample(SCHEME, 30_000)
    for column in range(8):
        assert stats.ks_2samp(*(abs(h[:, 0, column]) for h in (actual, expected))).pvalue > 1e-4
    power = np.mean(abs(actual) ** 2, axis=(1, 2))
    assert abs(10 ** (room.mean_gain_db(SCHEME) / 10) - power.mean()) < 4 * stats.sem(power)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("ue_area is empty", {"ue_area": ((5, 5), (0, 1))}),
        ("ue_area is empty", {"ue_area": ((0, 5), (3, 1))}),
        ("ue_area must lie inside", {"ue_area": ((0, 5), (0, 11)), "d_y": 10}),
        ("ue_area must lie inside", {"ue_area": ((-1, 5), (0, 1))}),
        ("ue_area must be", {"ue_area": (0, 5, 0, 1)}),
        ("not both", {"ue_area": ((0, 5), (0, 1)), "ue": (1, 1, 0)}),
    ],
)
def test_room_rejects_invalid_ue_area(message, arguments):
    with pytest.raises(ValueError, match=message):
        ps.Room(**arguments)


def test_room_repr_labels_azimuth_and_evaluates():
    room = ps.Room(ue=(5, 5, 1.5))
    assert "azimuth=1.5" in repr(room)
    assert eval(repr(room), vars(ps).copy()) == room


def test_measured_rejects_tall_two_axis_array():
    with pytest.raises(ValueError, match=r"\(40, 4\) is ambiguous.*matrices\[:, None\]"):
        ps.Measured(np.ones((40, 4)))
