"""Test the equations of chapters 10 to 16 against the package, including edge cases."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import inf

import numpy as np
import pytest
from scipy.special import erfc, logsumexp

import pass_sm as ps
from pass_sm import plain

parametrize = pytest.mark.parametrize
UE = (7, 12, 0.5)
SCHEMES = [ps.SM(1, 1, 2), ps.SM(1, 4, 1), ps.QSM(2, 1, 4), ps.QSM(4, 2, 8), ps.GSM(2, 4, 2, 3, 4)]


def assert_mean(samples, expected):
    """Assert that the mean over axis 0 is within five standard errors of `expected`."""
    tolerance = 5 * samples.std(axis=0) / np.sqrt(len(samples))
    assert (
        abs(samples.mean(axis=0) - expected) <= tolerance + 1e-9 * np.max(np.abs(expected))
    ).all()


def simulate_reception(scheme, n_r, snr_db, n=200):
    """Return `n` word indices, their y and H with N_0 = 1, and the metric of every word."""
    rng = np.random.default_rng(0)
    sent = rng.integers(2**scheme.eta, size=n)
    h = 10 ** (snr_db / 20) * ps.Room(n_r).sample(scheme, n)
    y = np.einsum("nrt,nt->nr", h, scheme.codebook[sent]) + plain.gaussian(rng, n, n_r)
    return sent, y, h, plain.distances(y, h, scheme.codebook)


def record_detector_inputs(scheme, channel, snr_db):
    """Return the y and H that `simulate` passes to a custom detector."""
    calls = []

    def record_inputs(y, h, n0):
        calls.append((y.copy(), h.copy()))
        return np.zeros(len(y), int)

    with ThreadPoolExecutor(1) as executor:
        ps.simulate(
            scheme, channel, snr_db, 0, None, 4000, executor=executor, detector=record_inputs
        )
    return tuple(map(np.concatenate, zip(*calls, strict=True)))


@parametrize("array", [(1, 1), (1, 2), (4, 2)])
@parametrize(("m", "shape"), [(2, "qam"), (8, "qam"), (16, "psk"), (32, "cross")])
def test_sm_distances_match_eq_10_1(array, m, shape):
    scheme = ps.SM(*array, m, constellation=shape)
    pinch, symbol = np.divmod(np.arange(2**scheme.eta), m)
    s = scheme.points[symbol]
    expected = np.where(
        pinch[:, None] == pinch, abs(s[:, None] - s) ** 2, abs(s[:, None]) ** 2 + abs(s) ** 2
    )
    x = scheme.codebook
    assert np.allclose(np.sum(abs(x[:, None] - x) ** 2, axis=2), expected)


@parametrize("k_db", [-inf, 5, inf])
@parametrize(("tx", "rx"), [(0, 0), (0.9, 0), (-0.9, 0.5), (1, 1)])
def test_rician_correlation_matches_eq_11_1(k_db, tx, rx):
    scattered_fraction = 1 / (10 ** (k_db / 10) + 1)
    h = ps.Rician(2, k_db, tx_correlation=tx, rx_correlation=rx).sample(ps.SM(1, 4, 4), 5000)
    assert_mean(h, np.sqrt(1 - scattered_fraction))
    residual = (h - np.sqrt(1 - scattered_fraction)).reshape(len(h), -1)
    r_r, r_t = (rho ** abs(np.arange(n)[:, None] - np.arange(n)) for rho, n in [(rx, 2), (tx, 4)])
    assert_mean(
        residual[:, :, None] * residual[:, None].conj(), scattered_fraction * np.kron(r_r, r_t)
    )
    assert_mean(abs(np.diff(h)) ** 2 + 1, 2 * (1 - tx) * scattered_fraction + 1)


@pytest.mark.filterwarnings("ignore::pass_sm.PrecisionWarning")  # the sets are small
@parametrize("gains", [[1], [0.1, 1], [0.5, 0.5, 2, 30]])
@parametrize("snr_db", [-5, 10])
def test_measured_ber_matches_eq_11_2(gains, snr_db):
    curve = ps.simulate(ps.SM(1, 1, 2), ps.Measured(np.reshape(gains, (-1, 1, 1))), snr_db)
    mean = np.mean(erfc(np.multiply(gains, 10 ** (snr_db / 20))) / 2)
    assert abs(curve.ber[0] - mean) <= 4 * curve.stderr[0] + 1e-9 * mean


@parametrize("alpha", [0, 0.08, 3])
@parametrize("k_db", [-inf, 10, inf])
def test_waveguide_loss_matches_eq_12_1(alpha, k_db):
    scheme = ps.QSM(4, 2, 4)
    room = ps.Room(2, k_db, UE)
    scale = 10 ** (-alpha * room.pinch_positions(scheme)[:, 0] / 20)
    mean, variance = room.moments(scheme)
    lossy_moments = replace(room, waveguide_loss=alpha).moments(scheme)
    assert np.allclose(lossy_moments, (scale * mean, scale**2 * variance), rtol=1e-9, atol=0)


@parametrize("beta", [0, 0.05, 0.3])
@parametrize("k_db", [0, 10, inf])
def test_blockage_matches_eq_12_2(beta, k_db):
    scheme = ps.SM(2, 2, 4)
    room = ps.Room(1, k_db, UE)
    d = np.linalg.norm(room.pinch_positions(scheme) - [*UE[:2], 1], axis=1)
    los_probability = np.exp(-beta * d)
    gain = (room.wavelength / (4 * np.pi * d)) ** 2
    h = replace(room, blockage=beta).sample(scheme, 20_000)[:, 0]
    assert_mean(
        abs(h) ** 2 / gain, los_probability + (1 - los_probability) / (10 ** (k_db / 10) + 1)
    )


@parametrize("snr_db", [95, 130])
@parametrize(("epsilon", "kappa"), [(1e-3, None), (0.01, None), (0, 0.25), (0, 1), (0, 32)])
def test_channel_estimation_error_matches_eq_12_3_to_12_5(snr_db, epsilon, kappa):
    scheme = ps.SM(1, 1, 2)
    n0 = 10 ** (-snr_db / 10)
    room = ps.Room(2, inf, UE, csi_error=epsilon, pilot_energy=kappa)
    h = room.moments(scheme)[0]
    y, h_estimate = record_detector_inputs(scheme, room, snr_db)
    variance = n0 / kappa if kappa else epsilon * abs(h) ** 2
    assert_mean(abs(h_estimate - h) ** 2, variance)
    x = np.sign((y @ h.conj()).real)  # at these SNRs, the sent symbol
    assert_mean(abs(y - h_estimate[..., 0] * x) ** 2, n0 + np.ravel(variance))


@parametrize(("epsilon", "kappa"), [(0.01, inf), (0, 1), (0.003, 4)])
def test_bound_with_estimate_matches_eq_12_7_and_12_8(epsilon, kappa):
    scheme = ps.GSM(1, 3, 1, 2, 8)
    room = ps.Room(2, 5, UE, csi_error=epsilon, pilot_energy=kappa)
    n0 = 1e-8
    mean, variance = room.moments(scheme)
    e = epsilon * (abs(mean) ** 2 + variance) + n0 / kappa
    i, j = np.divmod(np.arange(4**scheme.eta), 2**scheme.eta)
    x_i, x_j = scheme.codebook.T[:, [i, j]].swapaxes(0, 1)
    mu2 = abs(mean @ (x_i - x_j)) ** 2
    v = variance @ abs(x_i - x_j) ** 2
    a, b, c = (n0 + e @ (p * q.conj()) for p, q in [(x_i, x_i), (x_j, x_j), (x_j, x_i)])
    n_gc = 100
    z = 1 + 1j / np.tan((2 * np.arange(1, n_gc + 1) - 1) * np.pi / (4 * n_gc))[:, None]
    s = z[..., None] * 0.4 / a.real.max(axis=0)
    delta = (1 + s * v + s * b) * (1 - s * a) + s**2 * abs(c) ** 2
    mgf = (np.exp(-s * mu2 * (1 - s * a) / delta) / delta).prod(axis=1)
    pep = (z.conj() * mgf).real.sum(axis=0) / (2 * n_gc)
    expected = np.bitwise_count(i ^ j) @ pep / (scheme.eta * 2**scheme.eta)
    np.testing.assert_allclose(ps.union_bound(scheme, room, 80).ber, expected, rtol=1e-5)


@parametrize(("frequency", "n_g"), [(5e9, 1.4), (28e9, 1.4), (5e9, 1), (5e9, 3)])
@parametrize("position_error", [1e-5, -1e-4])
def test_pinch_position_error_matches_eq_12_9(frequency, n_g, position_error):
    room = ps.Room(1, inf, UE, frequency=frequency, n_g=n_g)
    nominal_positions = np.array([(x, 10, 3) for x in (7, 0.5, 15, 19.5)])
    h_estimate, h = (
        replace(room, pinches=pinches).moments(ps.SM(1, 4, 4))[0][0]
        for pinches in (nominal_positions, nominal_positions + np.array([position_error, 0, 0]))
    )
    ratio = abs(h / h_estimate - 1) ** 2 / (2 * np.pi * n_g * position_error / room.wavelength) ** 2
    assert ratio[0] == pytest.approx(1, rel=0.01) and (ratio < (1 + 1 / n_g) ** 2).all()


@parametrize("scheme", SCHEMES, ids=repr)
@parametrize(("n_r", "snr_db"), [(1, 40), (1, 75), (8, 60)])
def test_mutual_information_matches_eq_13_1(scheme, n_r, snr_db):
    sent, _, _, metrics = simulate_reception(scheme, n_r, snr_db, 2000)
    sent_metric = metrics[np.arange(len(sent)), sent, None]
    bits = scheme.eta - logsumexp(sent_metric - metrics, axis=1) / np.log(2)
    curve = ps.mutual_information(scheme, ps.Room(n_r), snr_db, seed=1, symbols=2000)
    stderr = np.hypot(curve.stderr[0], bits.std() / np.sqrt(len(bits)))
    assert abs(curve.bits[0] - bits.mean()) < 4 * stderr


@parametrize("scheme", SCHEMES, ids=repr)
@parametrize(("n_r", "snr_db"), [(1, 40), (4, 70), (8, 110)])
@parametrize("prior_std", [0, 3])
def test_llr_with_prior_matches_eq_13_2_and_13_3(scheme, n_r, snr_db, prior_std):
    _, y, h, metrics = simulate_reception(scheme, n_r, snr_db)
    prior = prior_std * np.random.default_rng(1).normal(size=(len(y), scheme.eta))
    is_one = scheme.bits(np.arange(2**scheme.eta)) == 1
    weight = -metrics - prior @ is_one.T
    expected = np.transpose(
        [logsumexp(weight[:, ~b], axis=1) - logsumexp(weight[:, b], axis=1) for b in is_one.T]
    )
    assert np.allclose(ps.llr(scheme, y, h, 1, prior=prior), expected)
    assert np.allclose(ps.llr(scheme, y, h, 1, prior=prior, extrinsic=True), expected - prior)


@parametrize("scheme", [ps.SM(1, 1, 2), ps.SM(1, 4, 1), ps.SM(2, 4, 16)], ids=repr)
@parametrize("n_r", [1, 4, 8])
@parametrize("n0", [1e-3, 10])
def test_mmse_error_of_eq_14_1_is_orthogonal_to_y(scheme, n_r, n0):
    h = ps.Rayleigh(n_r).sample(scheme, 1)[0]
    x = scheme.codebook
    weights = np.linalg.solve(h.conj().T @ h + scheme.n_t * n0 * np.eye(scheme.n_t), h.conj().T)
    x_y = x.T @ x.conj() / len(x) @ h.conj().T
    assert np.allclose(weights @ (h @ x_y + n0 * np.eye(n_r)), x_y)


@parametrize("scheme", [ps.QSM(2, 1, 4), ps.QSM(2, 4, 8), ps.QSM(4, 2, 16)], ids=repr)
@parametrize(("n_r", "snr_db"), [(1, 50), (1, 90), (4, 70), (8, 65)])
def test_ml_word_satisfies_eq_14_3_and_14_5(scheme, n_r, snr_db):
    _, y, h, metrics = simulate_reception(scheme, n_r, snr_db)
    x = scheme.codebook[ps.detect(scheme, y, h)]
    z = [np.einsum("nr,nrt,nt->n", y.conj(), h, part).real for part in (x.real, 1j * x.imag)]
    y_norm = np.linalg.norm(y, axis=1)
    min_distance = np.sqrt(metrics.min(axis=1)) * (1 + 1e-9)
    assert (abs(z[0] + z[1] - y_norm**2) < min_distance * y_norm).all()
    assert (np.max(z, axis=0) > (y_norm**2 - min_distance * y_norm) / 2).all()


@parametrize("scheme", [ps.SM(1, 1, 2), ps.SM(1, 4, 1), ps.GSM(2, 4, 2, 3, 16)], ids=repr)
@parametrize(("n_r", "snr_db"), [(1, 50), (4, 70), (8, 100)])
def test_pruning_bound_of_eq_14_4_never_exceeds_metric(scheme, n_r, snr_db):
    _, y, h, metrics = simulate_reception(scheme, n_r, snr_db)
    g = h @ (scheme.codebook != 0).T
    y = y[:, :, None]
    projected_energy = abs(np.cumsum(g.conj() * y, axis=1)) ** 2 / np.cumsum(abs(g) ** 2, axis=1)
    assert (np.cumsum(abs(y) ** 2, axis=1) - projected_energy <= metrics[:, None] + 1e-6).all()


@parametrize(("n_p", "d"), [(1, 1), (2, 0.03), (4, 2), (8, 20 / 7)])
@parametrize("x", [0, 1, 10, 19.9, 20])
def test_following_pinch_positions_match_eq_15_1(n_p, d, x):
    room = ps.Room(ue=(x, 3, 0), follow=True, pinch_spacing=d)
    length = (n_p - 1) * d
    first_x = min(max(x - length / 2, 0), 20 - length)
    row = room.pinch_positions(ps.SM(2, n_p, 4))[:, 0].reshape(2, n_p)
    assert np.allclose(row, first_x + d * np.arange(n_p))


@parametrize("follow", [False, True])
@parametrize(("d_x", "d_y", "d_z"), [(20, 20, 3), (20, 5, 3), (40, 0.1, 1.5)])
def test_max_ue_distance_matches_eq_15_2(follow, d_x, d_y, d_z):
    room = ps.Room(1, inf, d_x=d_x, d_y=d_y, d_z=d_z, follow=follow)
    min_amplitude = min(
        abs(replace(room, ue=(x, y, 0)).moments(ps.SM(1, 1, 4))[0].item())
        for x, y in itertools.product(np.linspace(0, d_x, 5), np.linspace(0, d_y, 5))
    )
    expected = (0 if follow else d_x / 2) ** 2 + (d_y / 2) ** 2 + (d_z - 1) ** 2
    assert (room.wavelength / (4 * np.pi * min_amplitude)) ** 2 == pytest.approx(expected)


@parametrize("n", [1, 2, 8])
@parametrize(("frequency", "n_g"), [(5e9, 1.4), (28e9, 2)])
def test_beamforming_gain_matches_eq_15_3(n, frequency, n_g):
    room = ps.Room(1, inf, UE, frequency=frequency, n_g=n_g)
    x = np.arange(6.7, 7.3, 1e-5)
    cycles = np.floor((n_g * x + np.sqrt((x - 7) ** 2 + 8)) / room.wavelength)
    pinches = [(pinch_x, 10, 3) for pinch_x in x[np.flatnonzero(np.diff(cycles))][:n]]
    beam = ps.GSM(1, n, 1, n, 2)
    h = replace(room, pinches=pinches).moments(beam)[0][0]
    assert abs(h @ beam.codebook[0]) ** 2 == pytest.approx(n * np.mean(abs(h) ** 2), rel=1e-3)


@parametrize("scheme", [ps.SM(1, 1, 4), ps.SM(1, 2, 1), ps.QSM(2, 2, 4)], ids=repr)
@parametrize(("n_r", "k_db"), [(1, 10), (4, 0)])
def test_place_pinches_lowers_eq_15_4_which_exceeds_union_bound(scheme, n_r, k_db):
    room = ps.Room(n_r, k_db, UE)
    snr_db = ps.required_snr(scheme, room, rel_error=0.2).value
    c = 10 ** (snr_db / 10) / 4
    word_indices = np.arange(2**scheme.eta)
    delta = scheme.codebook[:, None] - scheme.codebook
    sums = []
    for layout in room, ps.place_pinches(scheme, room):
        mean, variance = layout.moments(scheme)
        mu = delta @ mean.T
        v = abs(delta) ** 2 @ variance.T
        mgf = np.prod(np.exp(-c * abs(mu) ** 2 / (1 + c * v)) / (1 + c * v), axis=-1)
        sums.append(np.sum(plain.bit_errors(word_indices[:, None], word_indices) * mgf))
        assert (
            sums[-1]
            > scheme.eta * len(word_indices) * ps.union_bound(scheme, layout, snr_db).ber[0]
        )
    assert sums[1] < sums[0]


@parametrize("user_scheme", SCHEMES, ids=repr)
@parametrize("n_r", [1, 4])
def test_streams_match_eq_16_1_and_16_2(user_scheme, n_r):
    two_streams = ps.Streams([user_scheme, user_scheme])
    rng = np.random.default_rng(0)
    n0 = 0.3
    h = ps.Rayleigh(n_r).sample(two_streams, 1)[0]
    h_0 = h[:, : user_scheme.n_t]
    h_1 = h[:, user_scheme.n_t :]
    x = user_scheme.codebook
    sent = rng.integers(2**two_streams.eta, size=5000)
    user_signal = h_0 @ x[sent >> user_scheme.eta].T / np.sqrt(2)
    interference = h_1 @ x[sent % len(x)].T / np.sqrt(2)
    assert np.allclose(h @ two_streams.codebook[sent].T, user_signal + interference)

    residual = interference.T + np.sqrt(n0) * plain.gaussian(rng, len(sent), n_r)
    q = x.T @ x.conj() / len(x)
    expected = n0 * np.eye(n_r) + h_1 @ q @ h_1.conj().T / 2
    assert_mean(residual[:, :, None] * residual[:, None].conj(), expected)
