"""Random links whose receiver has an estimate of H, with reference values from plain NumPy.

For each antenna, w = (its row of H, its row of E, its noise) is Gaussian with independent entries,
and word j beats word i if the sum of |g·w|² - |a·w|² over the antennas is negative.
"""

import itertools

import numpy as np
from scipy import stats

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

from .helpers import compute_plain_moments, normalize_energy
from .links import ReferencePoint

KINDS = "random UE", "fixed UE, blockage", "Rayleigh", "random UE", "fixed UE", "measured"
_NODE_COUNT = 200


class EstimatedModel:
    """A term for every state of the channel and every ordered pair of words."""

    def __init__(self, scheme, channel, snr_db, rng, position_count):
        self.rng = rng
        self.x = scheme.codebook
        self.n0 = 10 ** (-snr_db / 10)
        self.is_sampled = isinstance(channel, ps.Room) and channel.ue is None
        self.mean, self.variance, probability = _list_states(scheme, channel, rng, position_count)
        power = abs(self.mean) ** 2 + self.variance
        if isinstance(channel, ps.Measured):
            power[:] = power.mean(axis=0)
        self.error = channel.csi_error * power + self.n0 / (channel.pilot_energy or np.inf)
        self.i, self.j = np.nonzero(~np.eye(len(self.x), dtype=bool))
        x_i = self.x[self.i].T
        x_j = self.x[self.j].T
        moments = (
            abs(self.mean @ (x_i - x_j)) ** 2,
            self.variance @ abs(x_i - x_j) ** 2 + self.n0 + self.error @ abs(x_j) ** 2,
            self.n0 + self.error @ abs(x_i) ** 2,
            abs(self.n0 + self.error @ (x_j * x_i.conj())) ** 2,
        )
        self.moments = [moment.swapaxes(0, 1).reshape(channel.n_r, -1) for moment in moments]
        self.s = 0.5 / self.moments[2].max(axis=0)
        error_fractions = np.bitwise_count(self.i ^ self.j) / scheme.eta / len(self.x)
        self.terms = np.outer(probability, error_fractions).ravel() * self.compute_mgf(self.s)

    def compute_mgf(self, s, indices=slice(None)):
        mu2, g_variance, a_variance, cross = (moment[:, indices] for moment in self.moments)
        determinant = (1 + s * g_variance) * (1 - s * a_variance) + s**2 * cross
        return (np.exp(-s * mu2 * (1 - s * a_variance) / determinant) / determinant).prod(axis=0)

    def _create_estimate(self, samples):
        """Return the mean of `samples` of terms, with the error of the positions too."""
        total = self.terms.sum()
        by_position = self.terms.reshape(len(self.mean), -1).sum(axis=1) / total
        rel_error = stats.sem(by_position) * len(by_position) if self.is_sampled else 0
        value = total * samples.mean()
        return ps.Estimate(value, np.hypot(value * rel_error, total * stats.sem(samples)))

    def _draw_terms(self, count):
        return self.rng.choice(self.terms.size, count, p=self.terms / self.terms.sum())

    def estimate_bound(self):
        indices = self._draw_terms(4000) if self.is_sampled else np.flatnonzero(self.terms)
        s = self.s[indices]
        directions = 1 + 1j / np.tan((np.arange(_NODE_COUNT // 2) + 0.5) * np.pi / _NODE_COUNT)
        peps = sum((z.conjugate() * self.compute_mgf(s * z, indices)).real for z in directions)
        ratios = peps / _NODE_COUNT / self.compute_mgf(s, indices)
        if self.is_sampled:
            return self._create_estimate(ratios)
        return ps.Estimate(self.terms[indices] @ ratios, 0.0)

    def estimate_ber(self, trial_count):
        """Tilt w by factoring its whole precision matrix, which the package does not do."""
        indices = self._draw_terms(trial_count)
        state, pair = np.divmod(indices, len(self.i))
        x_i = self.x[self.i[pair], None]
        x_j = self.x[self.j[pair], None]
        s = self.s[indices, None, None, None]
        noise_variance = np.full((*self.mean[state].shape[:2], 1), self.n0)
        std = np.sqrt(np.dstack([self.variance[state], self.error[state], noise_variance]))
        one = np.ones((trial_count, 1, 1))
        g = np.dstack([x_i - x_j, -x_j, one]) * std
        a = np.dstack([0 * x_i, -x_i, one]) * std
        form = g.conj()[..., None] * g[..., None, :] - a.conj()[..., None] * a[..., None, :]
        covariance = np.linalg.inv(np.eye(std.shape[2]) + s * form)
        covariance = (covariance + covariance.conj().mT) / 2
        mu = (self.mean[state] * (x_i - x_j)).sum(axis=2, keepdims=True)
        white = np.matvec(covariance, -s[..., 0] * g.conj() * mu)
        white += np.matvec(np.linalg.cholesky(covariance), gaussian(self.rng, *std.shape))
        scattering, error, noise = np.split(white * std, [x_i.shape[2], -1], axis=2)
        h = self.mean[state] + scattering
        y = (h * x_i).sum(axis=2) + noise[..., 0]
        distances = plain.distances(y, h + error, self.x)
        difference = np.diff(np.take_along_axis(distances, np.c_[self.i, self.j][pair], axis=1))
        is_decided = distances.argmin(axis=1) == self.j[pair]
        return self._create_estimate(
            is_decided * np.exp(s.ravel() * difference.ravel().clip(max=0))
        )


def _list_states(scheme, channel, rng, position_count):
    """Return the means and the variances (states, n_r, n_t), and the states' probabilities."""
    if isinstance(channel, ps.Rayleigh):
        variance = np.ones((1, channel.n_r, scheme.n_t))
        return 0j * variance, variance, np.ones(1)
    if isinstance(channel, ps.Measured):
        count = len(channel.matrices)
        return channel.matrices, np.zeros(channel.matrices.shape), np.full(count, 1 / count)
    if channel.ue is None:
        moments = compute_plain_moments(channel, scheme, rng, position_count)
        return *moments, np.full(position_count, 1 / position_count)
    mean, variance, los_probability = compute_plain_moments(channel, scheme, rng, 1, blocked=False)
    los_values = [True, False] if channel.blockage else [True]
    has_los = np.array(list(itertools.product(los_values, repeat=scheme.n_t)))
    probability = np.where(has_los, los_probability, 1 - los_probability).prod(axis=1)
    return mean * has_los[:, None], variance.repeat(len(has_los), axis=0), probability


def _draw_link(kind, rng):
    custom = ps.Codebook(normalize_energy(gaussian(rng, 8, 2)))
    schemes = [ps.SM(2, 1, 4), ps.GSM(1, 3, 1, 2, 4), ps.QSM(2, 1, 8), ps.SM(1, 1, 8), custom]
    if kind != "random UE":
        schemes += [ps.QSM(2, 2, 4), ps.SM(2, 2, 16), ps.Streams([ps.SM(1, 2, 2)] * 2)]
    scheme = schemes[rng.integers(len(schemes))]
    errors = {"csi_error": 10 ** rng.uniform(-4, -2), "pilot_energy": 10 ** rng.uniform(-1, 1)}
    errors.pop(rng.choice([*errors, "neither"]), None)
    n_r = int(rng.choice([1, 2, 3, 4, 4, 6]))
    if kind == "Rayleigh":
        return scheme, ps.Rayleigh(n_r, **errors)
    if kind == "measured":
        return scheme, ps.Measured(gaussian(rng, 20, n_r, scheme.n_t), **errors)
    room = ps.Room(
        n_r,
        rng.choice([0, 5, 10] if kind == "random UE" else [0, 10, 20]),
        None if kind == "random UE" else tuple(plain.random_ue(rng, 1)[0]),
        path_loss_exponent=rng.choice([2, 2, 3]),
        waveguide_loss=rng.choice([0, 0.2]),
        blockage=10 ** rng.uniform(-4, -2) if "blockage" in kind else 0,
        **errors,
    )
    return scheme, room


def generate_reference_points(link_index, trial_count=20_000, max_rel_error=0.03):
    """Yield a random link's points, at three received SNRs, that meet `max_rel_error`."""
    rng = np.random.default_rng([1, link_index])
    kind = KINDS[link_index % len(KINDS)]
    scheme, channel = _draw_link(kind, rng)
    for received_db in (15, 22) if kind == "measured" else (20, 35, 50):
        snr_db = round(received_db - channel.mean_gain_db(scheme))
        model = EstimatedModel(scheme, channel, snr_db, rng, trial_count)
        if model.terms.sum() < 1e-30:
            continue
        ber = model.estimate_ber(trial_count)
        if ber.stderr < max_rel_error * ber.value:
            bound = model.estimate_bound()
            yield ReferencePoint(
                f"estimated H, {kind}", scheme, channel, snr_db, "bits", ber, bound
            )
