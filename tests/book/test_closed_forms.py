"""Test the equations of chapters 1 to 8 against the package, including edge cases."""

import itertools
from math import comb, floor, inf, log2, pi

import numpy as np
import pytest
from scipy import integrate, spatial, special

import pass_sm as ps
from pass_sm import plain
from pass_sm.results.labels import compute_unit_offset_db

from ..helpers import assert_agrees

parametrize = pytest.mark.parametrize
SPEED_OF_LIGHT = 299_792_458
UE = (7, 12, 0.5)
SCHEMES = [ps.SM(1, 1, 2), ps.SM(1, 4, 1), ps.QSM(2, 1, 4), ps.GSM(2, 3, 2, 2, 4)]


def compute_min_squared_distance(scheme):
    codewords = np.hstack([scheme.codebook.real, scheme.codebook.imag])
    energy = compute_squared_norm(codewords)
    minimum = inf
    block_size = 256
    # Compare each block of codewords with itself and all later codewords.
    for start in range(0, len(codewords), block_size):
        block = slice(start, start + block_size)
        remaining = slice(start, None)
        squared_distances = (
            energy[block, None] + energy[remaining] - 2 * codewords[block] @ codewords[remaining].T
        )
        np.fill_diagonal(squared_distances, inf)
        minimum = min(minimum, squared_distances.min())
    return minimum


def simulate_reception(scheme, n_r, n=50, noise_std=1.0):
    """Return `n` random word indices, their received vectors and Rayleigh channel matrices."""
    rng = np.random.default_rng(0)
    h = plain.gaussian(rng, n, n_r, scheme.n_t)
    sent = rng.integers(2**scheme.eta, size=n)
    y = np.einsum("nrt,nt->nr", h, scheme.codebook[sent]) + noise_std * plain.gaussian(rng, n, n_r)
    return sent, y, h


def compute_squared_norm(vectors):
    return np.sum(abs(vectors) ** 2, axis=-1)


@parametrize("k_db", [-inf, 0, 10, inf])
@parametrize(("n_r", "frequency", "n_g"), [(1, 5e9, 1.4), (4, 28e9, 1), (3, 1e9, 2)])
def test_room_moments_match_eq_1_1(n_r, frequency, n_g, k_db):
    room = ps.Room(n_r, k_db, UE, frequency=frequency, n_g=n_g)
    scheme = ps.SM(2, 4, 2)
    pinches = room.pinch_positions(scheme)
    wavelength = SPEED_OF_LIGHT / frequency
    antenna_offsets = (np.arange(n_r) - (n_r - 1) / 2) * wavelength / 2
    antennas = np.array([*UE[:2], 1]) + np.outer(antenna_offsets, [np.cos(UE[2]), np.sin(UE[2]), 0])
    d = spatial.distance.cdist(antennas, pinches)
    scattered_fraction = 1 / (10 ** (k_db / 10) + 1)
    common_factor = np.exp(-2j * pi * n_g * pinches[:, 0] / wavelength) * wavelength / (4 * pi * d)
    mean, variance = room.moments(scheme)
    line_of_sight = (
        common_factor * np.sqrt(1 - scattered_fraction) * np.exp(-2j * pi * d / wavelength)
    )
    np.testing.assert_allclose(mean, line_of_sight, 1e-8)
    np.testing.assert_allclose(variance, abs(common_factor) ** 2 * scattered_fraction, 1e-9)


@parametrize("snr_db", [-10, 0, 8])
def test_snr_definition_matches_eq_1_2_1_3_and_7_1(snr_db):
    link = ps.SM(1, 1, 2), ps.Measured([[0.6], [0.8j]])  # so that γ = 4
    q = special.ndtr(-np.sqrt(2 * 10 ** (snr_db / 10) / 4 * 4))
    assert_agrees(ps.simulate(*link, snr_db, method="monte-carlo"), q)
    assert compute_unit_offset_db("dbm", *link, noise_dbm=-94) == -94


@parametrize("m", [1, 2, 16])
def test_gsm_codebook_and_rate_match_eq_2_1_2_2_2_4_2_5_5_1_and_5_2(m):
    for n_wg, n_p in itertools.product((1, 2, 3, 4), (1, 2, 5, 8)):
        for a_wg, a_p in itertools.product(range(1, n_wg + 1), range(1, n_p + 1)):
            eta = floor(log2(comb(n_wg, a_wg))) + floor(log2(comb(n_p, a_p))) + log2(m)
            if eta:
                scheme = ps.GSM(n_wg, n_p, a_wg, a_p, m)
                active = (scheme.codebook != 0).reshape(-1, n_wg, n_p)
                rows = active.any(axis=2)
                columns = active.any(axis=1)
                assert scheme.eta == eta and (active == rows[..., None] & columns[:, None]).all()
                assert {*rows.sum(axis=1)} == {a_wg} and {*columns.sum(axis=1)} == {a_p}
                s = np.resize(scheme.points, 2**scheme.eta).repeat(a_wg * a_p)
                assert np.allclose(scheme.codebook[scheme.codebook != 0], s / (a_wg * a_p) ** 0.5)
    assert ps.SM(1, 8, m).eta == log2(8) + log2(m)


@parametrize("n_r", [1, 4])
def test_sm_error_distances_match_eq_2_3(n_r):
    scheme = ps.SM(1, 2, 4)
    h = ps.Rayleigh(n_r).sample(ps.SM(1, 2, 4), 1)[0]
    noiseless = scheme.codebook @ h.T
    s = scheme.points
    assert compute_squared_norm(noiseless[0] - noiseless[3]) == pytest.approx(
        compute_squared_norm(h[:, 0]) * abs(s[0] - s[3]) ** 2
    )
    assert compute_squared_norm(noiseless[0] - noiseless[5]) == pytest.approx(
        compute_squared_norm(h[:, 0] * s[0] - h[:, 1] * s[1])
    )
    assert compute_min_squared_distance(ps.SM(1, 16, 1)) == pytest.approx(2)


@parametrize(("n_wg", "n_p", "m"), list(itertools.product((2, 4, 8), (1, 2, 8), (4, 16, 64))))
def test_qsm_codebook_rate_and_distance_match_eq_3_1_3_2_and_4_1_to_4_3(n_wg, n_p, m):
    scheme = ps.QSM(n_wg, n_p, m)
    assert scheme.eta == log2(n_wg / 2) + 2 * log2(n_p) + log2(m)
    pair, p_re, p_im, k = np.unravel_index(np.arange(2**scheme.eta), (n_wg // 2, n_p, n_p, m))
    x = np.zeros_like(scheme.codebook)
    word_indices = np.arange(2**scheme.eta)
    x[word_indices, 2 * pair * n_p + p_re] = scheme.points[k].real
    x[word_indices, (2 * pair + 1) * n_p + p_im] = 1j * scheme.points[k].imag
    np.testing.assert_allclose(scheme.codebook, x)
    assert compute_min_squared_distance(scheme) == pytest.approx(
        3 / (m - 1) * (2 if n_p == 1 else 1)
    )


@parametrize("m", [4, 16])
@parametrize(("n_wg", "n_p"), [(1, 1), (1, 6), (2, 2), (3, 4), (4, 1), (4, 8)])
def test_gsm_min_distance_matches_eq_5_3(n_wg, n_p, m):
    for a_wg, a_p in itertools.product(range(1, n_wg + 1), range(1, n_p + 1)):
        a = max(a_wg if a_wg < n_wg else 1, a_p if a_p < n_p else 1)
        assert compute_min_squared_distance(ps.GSM(n_wg, n_p, a_wg, a_p, m)) == pytest.approx(
            6 / (m - 1) / a
        )


@parametrize("n_r", [1, 2, 8])
@parametrize("scheme", SCHEMES, ids=repr)
def test_ml_detection_matches_eq_6_1_and_6_5(scheme, n_r):
    _, y, h = simulate_reception(scheme, n_r)
    metrics = compute_squared_norm(y[:, None] - scheme.codebook @ h.swapaxes(1, 2))
    assert (ps.detect(scheme, y, h) == metrics.argmin(axis=1)).all()
    if not isinstance(scheme, ps.QSM):
        g = h @ (scheme.codebook[0] / scheme.points[0])
        z = (np.sum(g.conj() * y, axis=1) / compute_squared_norm(g))[:, None]
        completed_square = compute_squared_norm(g)[:, None] * (
            abs(scheme.points - z) ** 2 - abs(z) ** 2
        )
        np.testing.assert_allclose(
            completed_square + compute_squared_norm(y)[:, None], metrics[:, : scheme.m], 1e-7
        )


@parametrize(("n_p", "m", "n_r"), [(1, 4, 1), (2, 16, 1), (4, 4, 4)])
def test_decoupled_detection_matches_eq_6_2_to_6_4(n_p, m, n_r):
    scheme = ps.QSM(2, n_p, m)
    sent, y, h = simulate_reception(scheme, n_r, 300, noise_std=0)
    u, v = (
        component @ h.swapaxes(1, 2)
        for component in (scheme.codebook.real, 1j * scheme.codebook.imag)
    )
    re_metrics = compute_squared_norm(y[:, None] - u)
    im_metrics = compute_squared_norm(y[:, None] - v)
    cross_term = 2 * np.sum(u.conj() * v, axis=2).real
    metrics = re_metrics + im_metrics - compute_squared_norm(y)[:, None] + cross_term
    np.testing.assert_allclose(compute_squared_norm(y[:, None] - u - v), metrics, atol=1e-9)
    detected = ps.detect(scheme, y, h, "decoupled")
    assert (detected == (re_metrics + im_metrics).argmin(axis=1)).all()
    n = np.arange(len(y))
    d = u[n, sent][:, None] - u
    interference = 2 * np.sum(d.conj() * v[n, sent][:, None], axis=2).real
    has_better_candidate = (compute_squared_norm(d) + interference < -1e-12).any(axis=1)
    is_wrong = (scheme.codebook[detected].real != scheme.codebook[sent].real).any(axis=1)
    assert has_better_candidate.any() and (has_better_candidate == is_wrong).all()


@parametrize("n_r", [1, 4, 9])
def test_complexity_matches_table_ii(n_r):
    for n_wg, n_p, m in itertools.product((2, 4), (1, 8), (4, 64)):
        assert ps.complexity(ps.QSM(n_wg, n_p, m), n_r).total == (8 * n_r - 1) * n_wg * n_p * m**0.5
        for gsm in ps.GSM(n_wg, n_p, 1, 1, m), ps.GSM(n_wg, n_p, n_wg, n_p, m):
            hypothesis_cost = 2 * n_r * gsm.n_a + 10 * n_r - 1
            assert ps.complexity(gsm, n_r).total == hypothesis_cost * 2**gsm.eta


@parametrize("u", [0, 0.3, 7])
def test_gaussian_tail_matches_eq_7_3_and_8_3(u):
    def compute_weighted_density(t):
        weight = np.exp(-(u**2) / 2) / (t * np.sqrt(2 * pi))
        return weight * t * np.exp((u**2 - t**2) / 2)

    def compute_craig_integrand(angle):
        return np.exp(-(u**2) / 2 / np.sin(angle) ** 2) / pi

    craig, _ = integrate.quad(compute_craig_integrand, 0, pi / 2, epsabs=0)
    weighted, _ = integrate.quad(compute_weighted_density, u, u + 40, epsabs=0)
    assert [craig, weighted] == pytest.approx([special.ndtr(-u)] * 2, rel=1e-9, abs=0)


@parametrize("n_gc", [1, 20])
@parametrize(("n_r", "k_db", "snr_db"), [(1, -inf, 60), (2, 10, 85), (3, 30, 75), (2, inf, 70)])
@parametrize("scheme", SCHEMES, ids=repr)
def test_union_bound_matches_eq_7_2_and_7_4_to_7_8(scheme, n_r, k_db, snr_db, n_gc):
    room = ps.Room(n_r, k_db, UE)
    x = scheme.codebook
    mean, variance = room.moments(scheme)
    nodes = 10 ** (snr_db / 10) / 4 / np.sin((2 * np.arange(n_gc) + 1) * pi / 4 / n_gc) ** 2
    stacked = mean.T.ravel()
    covariance = np.diag(variance.T.ravel())
    total = 0
    for i, j in itertools.permutations(range(len(x)), 2):
        delta = x[i] - x[j]
        c = nodes[:, None]
        mu = mean @ delta
        v = variance @ abs(delta) ** 2
        mgf = np.prod(np.exp(-c * abs(mu) ** 2 / (1 + c * v)) / (1 + c * v), axis=1)
        total += (i ^ j).bit_count() * mgf.sum() / (2 * n_gc)
        a = np.kron(np.outer(delta.conj(), delta), np.eye(n_r))
        psi = np.eye(len(a)) + nodes[-1] * covariance @ a
        exponent = -nodes[-1] * stacked.conj() @ a @ np.linalg.solve(psi, stacked)
        assert np.exp(exponent) / np.linalg.det(psi) == pytest.approx(mgf[-1], rel=1e-6, abs=0)
        assert (mgf <= np.prod(1 / (1 + c * v), axis=1)).all()  # (8.5)
    bound = ps.union_bound(scheme, room, snr_db, n_gc=n_gc).ber[0]
    assert bound == pytest.approx(total / scheme.eta / len(x), rel=1e-8, abs=0)


@parametrize(("n_r", "k_db"), [(1, -inf), (2, 0), (4, 5)])
def test_union_bound_at_high_snr_matches_eq_7_9(n_r, k_db):
    scheme = ps.SM(1, 1, 2)
    room = ps.Room(n_r, k_db, UE)
    mean, variance = room.moments(scheme)
    mu = 2 * mean[:, 0]  # the two BPSK words differ by Δ = 2
    v = 4 * variance[:, 0]
    c = 10**14 / 4 / np.sin(pi / 4) ** 2  # at the only node
    limit = np.prod(np.exp(-(abs(mu) ** 2) / v) / (c * v)) / 2
    assert ps.union_bound(scheme, room, 140, n_gc=1).ber[0] == pytest.approx(limit, 1e-4, 0)


@parametrize("scheme", SCHEMES, ids=repr)
def test_monte_carlo_and_importance_sampling_match_eq_8_1_and_8_4(scheme):
    sent, y, h = simulate_reception(scheme, 2, 20_000, noise_std=0.5)
    error_fractions = (scheme.bits(sent) != scheme.bits(ps.detect(scheme, y, h))).mean(axis=1)
    stderr = error_fractions.std() / len(y) ** 0.5
    arguments = (scheme, ps.Rayleigh(2), 20 * np.log10(2), 0)
    monte_carlo = ps.simulate(*arguments, None, len(y), "monte-carlo")
    assert monte_carlo.stderr[0] == pytest.approx(
        stderr, rel=3 * stderr / error_fractions.mean() + 0.02
    )
    for curve in monte_carlo, ps.simulate(*arguments, 0.02, method="importance"):
        assert_agrees(curve, error_fractions.mean(), stderr)
