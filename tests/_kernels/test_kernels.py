"""Compare each compiled kernel with a plain NumPy reference."""

import numba
import numpy as np
import pytest
from scipy import stats

import pass_sm as ps
from pass_sm import plain
from pass_sm._kernels import simd
from pass_sm._kernels.layout import compute_noiseless_signals
from pass_sm._kernels.simd import LANES, draw_uniform, exp, load, log, phasor, store
from pass_sm.bound import compute_log_mgf
from pass_sm.channel.link import bind_channel
from pass_sm.codebook.base import ErrorMetric
from pass_sm.simulation import monte_carlo
from pass_sm.simulation.importance_sampling import ErrorRateEstimator, PairModel, WeightedSample
from pass_sm.simulation.importance_sampling.enumeration import TermSum

from ..helpers import SCHEMES, gaussian


def evaluate_on_lanes(function, x, is_complex=False):
    """Apply the SIMD `function` to the array `x`. `is_complex` describes its result."""

    @numba.njit
    def apply(tiles, output):
        for k in range(len(tiles)):
            store(function(load(tiles, k)), output, k)

    tiles = simd.pack_tiles(x)
    output = simd.allocate_tiles(len(tiles), 2) if is_complex else simd.allocate_tiles(len(tiles))
    apply(tiles, output)
    return (output[:, 0] + 1j * output[:, 1] if is_complex else output).ravel()


def test_elementary_functions_match_numpy():
    u = np.random.default_rng(0).random(1000 * LANES)
    exponents = 750 * u - 690
    np.testing.assert_allclose(evaluate_on_lanes(exp, exponents), np.exp(exponents), 1e-13)
    positives = 100 * u**20
    np.testing.assert_allclose(evaluate_on_lanes(log, positives), np.log(positives), 1e-14)
    cycles = 4 * u - 2
    phasors = evaluate_on_lanes(phasor, cycles, is_complex=True)
    np.testing.assert_allclose(phasors, np.exp(2j * np.pi * cycles), 1e-14)
    assert not evaluate_on_lanes(exp, np.repeat([-701, -np.inf], LANES)).any()


def test_draw_uniform_matches_numpy_sfc64_in_every_lane():
    @numba.njit
    def fill(stream, output):
        for k in range(len(output)):
            store(draw_uniform(stream), output, k)

    stream = simd.create_stream(np.random.default_rng(0))
    initial_state = stream.copy()
    output = simd.allocate_tiles(100)
    fill(stream, output)
    for lane in range(LANES):
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": initial_state[:, lane].copy()}}
        expected = ((generator.random_raw(100) >> 12) + 0.5) / 2**52
        np.testing.assert_array_equal(output[:, lane], expected)


def test_draw_normal_has_gaussian_tails():
    power = abs(ps.Rayleigh(4).sample(ps.SM(1, 64, 1), 20_000).ravel()) ** 2
    edges = np.array([0, 1e-5, 1e-3, 0.1, 1, 3, 6, 9, 12, np.inf])
    expected = -np.diff(np.exp(-edges)) * power.size
    assert stats.chisquare(np.histogram(power, edges)[0], expected).pvalue > 1e-3


@pytest.mark.parametrize(
    "channel",
    [
        ps.Room(3),
        ps.Room(3, csi_error=0.05),
        ps.Room(3, pilot_energy=2),
        ps.Rician(3, 0, tx_correlation=0.6, rx_correlation=0.8, pilot_energy=1),
        ps.Rician(3, 0, rx_correlation=0.8, csi_error=0.01),
    ],
    ids=repr,
)
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_count_errors_matches_exhaustive_search_at_every_snr(scheme, channel):
    """The reference detects at every SNR, so this also checks the kernel's early exit."""
    snr_db = np.arange(-3.0, 38, 5) - channel.mean_gain_db(scheme)
    n = 500
    symbols = monte_carlo.SymbolSequence(bind_channel(scheme, channel), np.random.SeedSequence(1))
    results = monte_carlo.count_symbol_errors(
        symbols, snr_db, "ml", None, ErrorMetric.from_scheme(scheme), n, 0
    )
    (batch,) = symbols.iter_batches(0, n)
    assert results[0].total > 0
    for snr, result in zip(snr_db, results, strict=True):
        decided = plain.detect_ml(*batch.add_noise(10 ** (-snr / 20)), scheme.codebook)
        errors = plain.bit_errors(decided, batch.sent) / scheme.eta
        assert result.mean == pytest.approx(errors.mean(), rel=1e-12)
        assert result.mean * result.rel_error == pytest.approx(stats.sem(errors), rel=1e-9)


def create_model(scheme, channel):
    return PairModel(bind_channel(scheme, channel), ErrorMetric.from_scheme(scheme))


def compute_reference_mgf(room, scheme, delta, c):
    mean, variance = room.moments(scheme)
    mu = delta @ mean.T
    v = abs(delta) ** 2 @ variance.T
    return np.prod(np.exp(-c * abs(mu) ** 2 / (1 + c * v)) / (1 + c * v), axis=-1)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_sum_rows_matches_reference_sums_and_distribution(scheme):
    room = ps.Room(3, 6, (4, 15, 2))
    c = 3e7
    trial_count = 4000
    rng = np.random.default_rng(0)
    x = scheme.codebook
    words = np.arange(2**scheme.eta)
    sent = np.sort(np.arange(37) * 7 % (2**scheme.eta - 1))
    mgf = compute_reference_mgf(room, scheme, x[sent, None] - x, c)
    terms = np.where(sent[:, None] < words, plain.bit_errors(sent[:, None], words) * mgf, 0)

    term_sum = TermSum(create_model(scheme, room), 0)
    sums, drawn = term_sum.evaluate_rows(sent, c, np.array([c]), trial_count, rng)
    np.testing.assert_allclose(sums, terms.sum(axis=1), rtol=1e-9)
    modes = terms.argmax(axis=1)
    mode_probabilities = terms.max(axis=1) / terms.sum(axis=1)
    mode_counts = (drawn.competing.reshape(-1, trial_count) == modes[:, None]).sum(axis=1)
    assert stats.binom.sf(mode_counts - 1, trial_count, mode_probabilities).min() > 1e-6
    assert stats.binom.cdf(mode_counts, trial_count, mode_probabilities).min() > 1e-6


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_compute_pair_moments_matches_reference_mgf(scheme):
    options = {"waveguide_loss": 0.2, "follow": True, "pinch_spacing": 0.4, "d_x": 9}
    room = ps.Room(11, 6, (1, 15, 2), path_loss_exponent=2.5, **options)
    rng = np.random.default_rng(0)
    i, j = rng.integers(2**scheme.eta, size=(2, 37))
    delta = scheme.codebook[i] - scheme.codebook[j]
    model = create_model(scheme, room)
    moments = model.compute_moments(model.create_particles(i, j, np.tile(room.ue, (37, 1))), rng)
    for c in 1e7, 5e8:
        expected = compute_reference_mgf(room, scheme, delta, c)
        np.testing.assert_allclose(np.exp(compute_log_mgf(c, *moments)), expected, rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_compute_noiseless_signals_matches_codebook_product(scheme):
    h = gaussian(np.random.default_rng(0), 3, scheme.n_t)
    signals = compute_noiseless_signals(scheme.kernel_layout, h)
    np.testing.assert_allclose(signals, scheme.codebook @ h.T, atol=1e-12)


def test_sample_tilted_errors_matches_numpy_importance_sampler():
    """The reference is a different estimator: it shifts the noise, and weights by the mixture."""
    scheme = ps.QSM(2, 2, 4)
    room = ps.Room(2, 3, (4, 15, 2))
    rng = np.random.default_rng(0)
    i = 5
    n = 40_000
    n0 = 1e-11
    c = 1 / (4 * n0)
    x = scheme.codebook
    mean, variance = room.moments(scheme)
    terms = compute_reference_mgf(room, scheme, x[i] - x, c)
    terms[i] = 0
    probabilities = terms / terms.sum()

    delta = x[i] - x[rng.choice(len(x), n, p=probabilities)]
    mu = delta @ mean.T
    v = abs(delta) ** 2 @ variance.T
    g = mu / (1 + c * v) + np.sqrt(v / (1 + c * v)) * gaussian(rng, n, 2)
    h = mean + np.sqrt(variance) * gaussian(rng, n, 2, 4)
    h += ((g - np.einsum("nrt,nt->nr", h, delta)) / v)[..., None] * variance * delta.conj()[:, None]
    y = h @ x[i] - g / 2 + np.sqrt(n0) * gaussian(rng, n, 2)
    metric = plain.distances(y, h, x)
    mixture = np.delete(np.exp((metric[:, [i]] - metric) / (2 * n0)), i, axis=1).sum(axis=1)
    reference = terms.sum() / mixture * plain.bit_errors(metric.argmin(axis=1), i)

    model = create_model(scheme, room)
    j = rng.choice(len(x), n, p=probabilities)
    particles = model.create_particles(np.full(n, i), j, np.tile(room.ue, (n, 1)))
    sample = WeightedSample(particles, terms.sum() * plain.bit_errors(i, j), np.arange(n), n)
    actual = ErrorRateEstimator(model).evaluate(sample, c, rng)
    assert reference.mean() < 1e-6
    assert actual.total <= actual.bound_total
    stderr = np.hypot(actual.mean * actual.rel_error, stats.sem(reference))
    assert abs(actual.mean - reference.mean()) < 4 * stderr
