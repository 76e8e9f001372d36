import copy

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import pass_sm as ps
from pass_sm import plain
from pass_sm.channel.base import compute_statistics
from pass_sm.channel.correlation import check_correlation, factor_correlation
from pass_sm.plain import gaussian

from ..helpers import assert_agrees

SCHEME = ps.SM(1, 4, 4)
RNG = np.random.default_rng(0)


def draw_gram_matrix(n, rank):
    factor = gaussian(RNG, rank, n)
    return factor.conj().T @ factor / rank


def build_exponential_matrix(rho, n):
    return scipy.linalg.toeplitz(rho ** np.arange(n))


def to_matrix(correlation, n):
    return correlation if np.ndim(correlation) else build_exponential_matrix(correlation, n)


def compute_square_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T


MEAN = gaussian(RNG, 3, 4)
CHANNELS = [
    ps.Rician(3, -np.inf),
    ps.Rician(3, 3, None, 0.7, -0.5),
    ps.Rician(3, 0, MEAN, draw_gram_matrix(4, 6), draw_gram_matrix(3, 5)),
    ps.Rician(3, -3, MEAN, draw_gram_matrix(4, 2), draw_gram_matrix(3, 1)),
    ps.Rician(3, 5, MEAN, build_exponential_matrix(0.6 + 0.6j, 4), 1),
    ps.Rician(3, -np.inf, None, 1, np.diag([1, 0, 2])),
]


def compute_moments(channel):
    """Return the mean of H, and the receive and transmit covariances of its scattering."""
    k = 10 ** (channel.k_db / 10)
    mean = np.sqrt(k / (k + 1)) * (np.ones((3, 4)) if channel.mean is None else channel.mean)
    tx = to_matrix(channel.tx_correlation, 4)
    rx = to_matrix(channel.rx_correlation, 3)
    return mean, rx / (k + 1), tx


@pytest.mark.parametrize("channel", CHANNELS, ids=repr)
def test_samples_have_kronecker_covariance(channel):
    mean, rx, tx = compute_moments(channel)
    n = 50_000
    h = channel.sample(SCHEME, n)
    scattered = (h - mean).reshape(n, -1)
    expected = np.kron(rx, tx.conj())
    tolerance = 5 * abs(expected).max() / np.sqrt(n)
    assert abs(scattered.mean(axis=0)).max() < 5 * np.sqrt(abs(expected).max() / n)
    assert abs(scattered.T @ scattered.conj() / n - expected).max() < tolerance
    assert abs(scattered.T @ scattered / n).max() < 2**0.5 * tolerance
    power = np.mean(abs(h) ** 2, axis=(1, 2))
    assert abs(10 ** (channel.mean_gain_db(SCHEME) / 10) - power.mean()) < 5 * stats.sem(power)


@pytest.mark.parametrize("channel", CHANNELS, ids=repr)
def test_statistics_describe_channel_in_rx_eigenbasis(channel):
    mean, rx, tx = compute_moments(channel)
    statistics = compute_statistics(SCHEME, channel)
    eigenvectors = statistics.rx_eigenvectors if statistics.rx_eigenvectors.size else np.eye(3)
    np.testing.assert_allclose(eigenvectors @ statistics.matrices[0], mean, atol=1e-12)
    np.testing.assert_allclose(
        eigenvectors * statistics.rx_powers @ eigenvectors.conj().T * statistics.scatter**2,
        rx,
        atol=1e-12,
    )
    np.testing.assert_allclose(
        statistics.tx_correlation if statistics.tx_correlation.size else np.eye(4), tx, atol=1e-12
    )


@pytest.mark.parametrize("receiver", [{}, {"csi_error": 0.05}, {"pilot_energy": 0.5}])
@pytest.mark.parametrize("channel", CHANNELS[2:5], ids=repr)
def test_ber_matches_plain_implementation(channel, receiver):
    mean, rx, tx = compute_moments(channel)
    rng = np.random.default_rng(1)
    n = 40_000
    n0 = 0.1
    h = mean + compute_square_root(rx) @ gaussian(rng, n, 3, 4) @ compute_square_root(tx)
    sent = rng.integers(16, size=n)
    y = np.einsum("nrt,nt->nr", h, SCHEME.codebook[sent]) + n0**0.5 * gaussian(rng, n, 3)
    power = abs(mean) ** 2 + np.outer(rx.diagonal(), tx.diagonal()).real
    csi_variance = receiver.get("csi_error", 0) * power + n0 / receiver.get("pilot_energy", np.inf)
    h_known = h + np.sqrt(csi_variance) * gaussian(rng, n, 3, 4)
    decided = plain.detect_ml(y, h_known, SCHEME.codebook)
    errors = plain.bit_errors(decided, sent) / 4
    curve = ps.simulate(SCHEME, copy.replace(channel, **receiver), 10, rel_error=0.02)
    assert_agrees(curve, errors.mean(), stats.sem(errors))


def test_infinite_k_factor_samples_only_mean():
    channel = ps.Rician(3, np.inf, MEAN, 0.5, 0.5)
    np.testing.assert_array_equal(channel.sample(SCHEME, 20), np.tile(MEAN, (20, 1, 1)))


@pytest.mark.parametrize(
    ("matrix", "max_terms"),
    [
        (build_exponential_matrix(0.9j, 64), 2),
        (np.kron(build_exponential_matrix(0.5, 8), build_exponential_matrix(0.9, 8)), 4),
        (build_exponential_matrix(0.4, 64) * (abs(np.subtract.outer(range(64), range(64))) < 2), 2),
        (draw_gram_matrix(64, 3), 4),
    ],
)
def test_factor_correlation_is_sparse_for_structured_matrices(matrix, max_terms):
    _, sources, weights = factor_correlation(check_correlation("R", matrix), 64)
    assert sources.shape[1] <= max_terms
    factor = np.eye(64, dtype=complex)
    for columns, weight in zip(sources, weights, strict=True):
        factor[:, columns[0]] = factor[:, columns[columns >= 0]] @ weight[columns >= 0]
    np.testing.assert_allclose(factor.conj().T @ factor, matrix, atol=1e-10)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("tx_correlation must be from -1 to 1", {"tx_correlation": 1.1}),
        ("tx_correlation must be a real", {"tx_correlation": 0.5j}),
        ("tx_correlation must be.*square", {"tx_correlation": [1, 0.5]}),
        (r"tx_correlation must have shape \(4, 4\) for SM", {"tx_correlation": np.eye(3)}),
        (r"tx_correlation must have shape \(4, 4\) for SM", {"tx_correlation": np.eye(1)}),
        (r"rx_correlation must have shape \(2, 2\) for n_r", {"rx_correlation": np.eye(3)}),
        ("rx_correlation must be Hermitian", {"rx_correlation": [[1, 0.5j], [0.5j, 1]]}),
        ("semidefinite.*-0.5", {"rx_correlation": [[1, 1.5], [1.5, 1]]}),
        ("rx_correlation must be finite", {"rx_correlation": np.nan}),
        ("rx_correlation must have a largest", {"rx_correlation": np.zeros((2, 2))}),
        ("mean must have shape", {"mean": np.ones((3, 4))}),
        ("mean must have shape.*SM", {"mean": np.ones((2, 5))}),
        ("pilot_energy must be", {"pilot_energy": 0}),
    ],
)
def test_rician_rejects_invalid_arguments(message, arguments):
    with pytest.raises(ValueError, match=message):
        ps.simulate(SCHEME, ps.Rician(2, 0, **arguments), 0)
