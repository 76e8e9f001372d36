"""Random links far from the paper's setting, with reference values from plain NumPy.

A knee is the few dB where a rare cause of errors takes over from the common one, which is where a
sampler is likeliest to stop too soon. The coverage benchmark scans many links, and the tests a few.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

from .helpers import compute_plain_moments, normalize_energy

K_DB = (10, 20, 10, np.inf, 0, 30, 15)
SMALL, MEDIUM, LARGE = range(3)  # size classes of schemes
KINDS = (
    "fixed UE, blockage",
    "random UE",
    "fixed UE, blockage",
    "random UE, blockage",
    "fixed UE, blockage",
    "fixed UE",
    "Rayleigh",
    "measured",
    "Rician",
    "several users",
    "random UE",
)


def _draw_scheme(rng, size_class):
    def draw_with_close_pair(*shape):
        rows = gaussian(rng, *shape)
        rows[1] = 0.9 * rows[0] + 0.1 * rows[1]
        return normalize_energy(rows)

    custom = ps.Codebook(draw_with_close_pair(8 if size_class == SMALL else 64, 2))
    small = [ps.SM(1, 2, 1), ps.SM(2, 1, 4), ps.GSM(1, 3, 1, 2, 2), ps.QSM(2, 1, 4), ps.SM(1, 4, 2)]
    medium = [
        ps.SM(2, 2, 16),
        ps.GSM(1, 4, 1, 3, 4),
        ps.GSM(2, 3, 2, 2, 8),
        ps.QSM(2, 2, 4),
        ps.SM(1, 4, 8, constellation=draw_with_close_pair(8)),
    ]
    large = [
        ps.SM(4, 4, 16),
        ps.SM(2, 2, 64),
        ps.SM(4, 8, 16),
        ps.SM(2, 4, 64),
        ps.QSM(4, 4, 16),
        ps.QSM(2, 2, 64),
        ps.GSM(1, 5, 1, 2, 32),
        ps.GSM(2, 4, 1, 2, 64),
    ]
    choices = [[*small, custom], [*medium, custom], large][size_class]
    return choices[rng.integers(len(choices))]


def _draw_channel(kind, link_index, scheme, rng):
    n_r = int(rng.choice([1, 2, 3, 4, 4, 4, 6, 8]))
    if kind == "Rayleigh":
        return ps.Rayleigh(n_r)
    if kind == "Rician":
        mean = np.exp(2j * np.pi * rng.random((n_r, scheme.n_t))) if rng.random() < 0.7 else None
        return ps.Rician(n_r, rng.choice([0, 10, 20]), mean, *rng.choice([0, 0.5, 0.95], 2))
    if kind == "measured":
        matrices = gaussian(rng, 200, n_r, scheme.n_t)
        matrices[0] *= 0.3
        return ps.Measured(matrices)
    ue = plain.random_ue(rng, 1)[0]
    if rng.random() < 0.5:  # within 2 m of a corner
        ue[:2] = np.where(ue[:2] < 10, ue[:2] / 5, 16 + ue[:2] / 5)
    return ps.Room(
        n_r,
        K_DB[link_index % len(K_DB)],
        tuple(ue) if "fixed" in kind else None,
        frequency=rng.choice([5e9, 28e9]),
        path_loss_exponent=rng.choice([2, 2, 3, 4]),
        blockage=10 ** rng.uniform(-5, -2) if "blockage" in kind else 0,
        ue_area=((0, 20), (0, 10)) if kind == "several users" else None,
    )


def _build_exponential_correlation(rho, size):
    return linalg.toeplitz(float(rho) ** np.arange(size))


def _compute_moments(scheme, channel, rng, position_count):
    """Return means and variances (n, n_r, n_t), and line-of-sight probabilities (n, n_t)."""
    if isinstance(channel, ps.Room):
        state_count = 1 if channel.ue else position_count
        return compute_plain_moments(channel, scheme, rng, state_count, blocked=False)
    if isinstance(channel, ps.Measured):
        mean = channel.matrices
        variance = np.zeros(mean.shape)
    elif isinstance(channel, ps.Rician):
        # In the eigenbasis of R_r. The mean and the scattering occupy separate columns.
        rx_correlation = _build_exponential_correlation(channel.rx_correlation, channel.n_r)
        powers, eigenvectors = np.linalg.eigh(rx_correlation)
        k = 10 ** (channel.k_db / 10)
        ones = np.ones((channel.n_r, scheme.n_t))
        direct = eigenvectors.T @ (ones + 0j if channel.mean is None else channel.mean)
        mean = np.c_[direct * np.sqrt(k / (k + 1)), 0 * ones][None]
        variance = np.c_[0 * ones, powers[:, None] * ones / (k + 1)][None]
    else:
        variance = np.ones((1, channel.n_r, scheme.n_t))
        mean = np.zeros(variance.shape, complex)
    return mean, variance, np.ones_like(variance[:, 0])


class ReferenceModel:
    """A term for every state, every pair of words and every blockage of that pair's pinches."""

    def __init__(self, scheme, channel, rng, max_terms=2_000_000, errors="bits"):
        self.rng = rng
        self.x = scheme.codebook
        if isinstance(channel, ps.Rician):
            tx_correlation = _build_exponential_correlation(channel.tx_correlation, scheme.n_t)
            self.x = np.c_[self.x, self.x @ np.linalg.cholesky(tx_correlation)]
        self.is_sampled = isinstance(channel, ps.Room) and channel.ue is None
        i, j = np.triu_indices(len(self.x), 1)
        pinch_counts = (self.x[i] != self.x[j]).sum(axis=1)
        los_values = [True, False] if getattr(channel, "blockage", 0) else [True]
        position_count = max_terms // int((len(los_values) ** pinch_counts).sum() + 4)
        moments = _compute_moments(scheme, channel, rng, position_count)
        self.mean, self.variance, self.los_probability = moments
        term_groups = [
            self._list_terms(i[pinch_counts == count], j[pinch_counts == count], has_los)
            for count in np.unique(pinch_counts)
            for has_los in itertools.product(los_values, repeat=count)
        ]
        self.state, self.i, self.j, self.blocked_mask, self.probability, self.mu2, self.v = (
            np.concatenate(column, axis=-1) for column in zip(*term_groups, strict=True)
        )
        fields = np.repeat(list(scheme.bit_fields), list(scheme.bit_fields.values()))
        bits = scheme.bits(np.arange(len(self.x)))[:, (fields == errors) | (errors == "bits")]
        self.error_fraction = bits.mean(axis=1)  # of the counted bits, indexed by i ^ j

    def _list_terms(self, i, j, has_los):
        delta = self.x[i] - self.x[j]
        columns = np.nonzero(delta)[1].reshape(len(i), -1)
        blocked_mask = (1 << columns) @ ~np.array(has_los)
        los_delta = delta * (blocked_mask[:, None] >> np.arange(delta.shape[1]) & 1 == 0)
        los_probability = self.los_probability[:, columns]
        state_count = len(self.mean)
        pinch_probability = np.where(has_los, los_probability, 1 - los_probability)
        probability = pinch_probability.prod(axis=2).ravel() / state_count
        mu2 = abs(self.mean @ los_delta.T) ** 2
        v = self.variance @ abs(delta.T) ** 2
        moments = (moment.transpose(1, 0, 2).reshape(-1, len(probability)) for moment in (mu2, v))
        labels = (np.tile(label, state_count) for label in (i, j, blocked_mask))
        return np.arange(state_count).repeat(len(i)), *labels, probability, *moments

    def compute_mgf(self, c, indices=slice(None)):
        """Return M_ij(-c) of the terms at `indices`, times their probabilities."""
        exponent = 0
        denominator = 1
        for mu2, v in zip(self.mu2, self.v, strict=True):
            scaled_variance = 1 + c * v[indices]
            exponent = exponent + mu2[indices] / scaled_variance
            denominator = denominator * scaled_variance
        return self.probability[indices] * np.exp(-np.minimum(c * exponent, 600)) / denominator

    def _estimate_rel_error(self, terms):
        """Return the relative error that comes from sampling the positions."""
        by_position = np.bincount(self.state, terms / terms.sum(), len(self.mean))
        return stats.sem(by_position) * len(by_position) if self.is_sampled else 0.0

    def estimate_bound(self, snr_db, n_gc=20):
        c = 10 ** (snr_db / 10) / 4
        terms = self.compute_mgf(c) * self.error_fraction[self.i ^ self.j] / len(self.x)
        indices = np.flatnonzero(terms > 1e-14 * terms.sum())
        weights = terms[indices]
        if self.is_sampled:  # `ratios` varies little, so a sample of the terms suffices
            indices = self.rng.choice(terms.size, 50_000, p=terms / terms.sum())
            weights = terms.sum() / len(indices)
        sines = np.sin((2 * np.arange(1, n_gc + 1) - 1) * np.pi / (4 * n_gc)) ** 2
        mgf_sums = sum(self.compute_mgf(c / sine, indices) for sine in sines)
        ratios = mgf_sums / self.compute_mgf(c, indices)
        bound = np.sum(weights * ratios) / n_gc
        return ps.Estimate(bound, bound * self._estimate_rel_error(terms))

    def estimate_ber(self, snr_db, trial_count=16_000):
        """Estimate the BER by a method that the package does not use.

        The noise is shifted halfway to a competing word, and weighted by the mixture of all shifts.
        """
        n0 = 10 ** (-snr_db / 10)
        terms = self.compute_mgf(1 / (4 * n0))
        indices = self.rng.choice(terms.size, trial_count, p=terms / terms.sum())
        batches = np.array_split(indices, 100)
        samples = np.concatenate([self._run_trials(batch, n0) for batch in batches])
        samples *= 2 * terms.sum() / len(self.x)
        stderr = np.hypot(stats.sem(samples), self._estimate_rel_error(terms) * samples.mean())
        return ps.Estimate(samples.mean(), stderr)

    def _run_trials(self, indices, n0):
        rng = self.rng
        x = self.x
        c = 1 / (4 * n0)
        state = self.state[indices]
        pair = np.array([self.i[indices], self.j[indices]])
        i, j = np.where(rng.random(len(indices)) < 0.5, pair[::-1], pair)
        delta = x[i] - x[j]
        has_los = np.where(
            delta != 0,
            self.blocked_mask[indices, None] >> np.arange(delta.shape[1]) & 1 == 0,
            rng.random(delta.shape) < self.los_probability[state],
        )
        mean = self.mean[state] * has_los[:, None]
        variance = self.variance[state]
        h = plain.fade(rng, mean, variance)

        # Tilt g = H·δ exponentially, and condition H on the tilted value.
        v = self.v[:, indices].T
        mu, g = (np.einsum("nrt,nt->nr", matrix, delta) for matrix in (mean, h))
        tilted = mu / (1 + c * v) + (g - mu) / np.sqrt(1 + c * v)
        h += ((tilted - g) / np.where(v, v, np.inf))[..., None] * variance * delta.conj()[:, None]

        y = np.einsum("nrt,nt->nr", h, x[i]) - tilted / 2 + np.sqrt(n0) * gaussian(rng, *g.shape)
        residuals = (h.reshape(-1, x.shape[1]) @ x.T).reshape(*y.shape, -1) - y[..., None]
        metric = (residuals.real**2 + residuals.imag**2).sum(axis=1)
        trials = np.arange(len(indices))
        exponents = (metric[trials, i, None] - metric) / (2 * n0)
        exponents[trials, i] = -np.inf
        mixture_density = np.exp(special.logsumexp(exponents, 1))
        return self.error_fraction[metric.argmin(axis=1) ^ i] / mixture_density

    def find_knee(self, min_snr_db):
        """Return the SNR at which the log of the Chernoff bound, below 0.1, is most convex."""
        snrs_db = []
        log_bounds = []
        for snr_db in np.round(min_snr_db) + np.arange(0, 90, 2.0):
            terms = self.compute_mgf(10 ** (snr_db / 10) / 4)
            bound = terms.sum() / len(self.x)
            if bound < 1e-16 or self._estimate_rel_error(terms) > 0.03:
                break
            if bound < 0.1:
                snrs_db.append(snr_db)
                log_bounds.append(np.log(bound))
        return snrs_db[1 + np.diff(log_bounds, 2).argmax()] if len(log_bounds) > 2 else snr_db - 2


class ReferencePoint(NamedTuple):
    kind: str
    scheme: ps.Scheme
    channel: ps.Channel
    snr_db: float
    errors: str
    ber: ps.Estimate
    bound: ps.Estimate


def generate_reference_points(
    link_index, max_terms=2_000_000, trial_count=16_000, max_rel_error=0.025
):
    """Yield a random link's points, 2 dB apart across its knee, that meet `max_rel_error`."""
    rng = np.random.default_rng(link_index)
    kind_index = link_index % len(KINDS)
    kind = KINDS[kind_index]
    if "random" in kind:
        size_class = SMALL
    else:
        size_class = LARGE if kind == "fixed UE, blockage" and kind_index != 2 else MEDIUM
    scheme = _draw_scheme(rng, size_class)
    errors = "bits"
    if kind == "several users":
        parts = [ps.SM(1, 2, 1), ps.SM(1, 2, 2), ps.SM(1, 2, 4)]
        scheme = ps.Streams([parts[k] for k in rng.choice(3, 2, p=[0.4, 0.4, 0.2])])
        errors = f"stream_{rng.integers(2)}"
    channel = _draw_channel(kind, link_index, scheme, rng)
    reference = ReferenceModel(scheme, channel, rng, max_terms, errors)
    for snr_db in reference.find_knee(-channel.mean_gain_db(scheme)) + np.arange(-6, 7, 2):
        bound = reference.estimate_bound(snr_db)
        if bound.value > 1e-30:
            ber = reference.estimate_ber(snr_db, trial_count)
            if ber.stderr < max_rel_error * ber.value:
                yield ReferencePoint(kind, scheme, channel, float(snr_db), errors, ber, bound)


def compute_z_scores(point, seed, rel_error):
    """Return the z-score of `simulate` at `point`, and of `union_bound` if it is sampled."""
    request = point.scheme, point.channel, point.snr_db
    options = {"seed": seed, "rel_error": rel_error, "errors": point.errors}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* matrices represent")  # the reference uses them too
        curve = ps.simulate(*request, **options)
        bound = ps.union_bound(*request, **options)
    z_scores = {"simulate": compute_z_score(curve, point.ber)}
    if bound.stderr[0]:
        z_scores["union_bound"] = compute_z_score(bound, point.bound)
    else:
        # With an estimate of H, the reference has five times the default quadrature nodes.
        tolerance = 1e-6 if point.channel.perfect_csi else 1e-3
        assert abs(bound.ber[0] / point.bound.value - 1) < tolerance, (point, bound)
    return z_scores


def compute_z_score(curve, expected):
    """Return the z-score of a converged curve's first point against an `Estimate`."""
    assert curve.converged[0], curve
    return (curve.ber[0] - expected.value) / np.hypot(curve.stderr[0], expected.stderr)
