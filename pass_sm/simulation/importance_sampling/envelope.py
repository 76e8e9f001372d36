"""Draw particles from an envelope, which is a proven upper bound on their terms.

Whatever the lines of sight do, the scattering leaves M_ij(-c) ≤ Π_r 1 / (1 + c·v_r). Let f_t be
the bound that this puts on the PEP of a stratum, if δ = x_i - x_j had all its energy in pinch t.
It is convex in the gain, so PEP_ij ≤ Σ_t p_t·f_t with p_t = |δ_t|² / ‖δ‖².

A draw picks a stratum, a pair in it, a pinch t with probability p_t, and a cell of the floor with
weights π_t that favour the cells far from t. Its weight is its term over its probability, so its
mean is Z(c). A stratum is picked in proportion to mass·max(f_t / π_t), and those add up to C. So no
draw adds more than C to the bound or the BER, and a cause that holds m of either is drawn once in
C / m draws or sooner. One that n draws have all missed is of the order of C / n, which the
standard error includes.

With an estimate of H, let Ā bound the A and B of `_kernels.pairs`, in units of N_0, and let
x = c·v_r / Ā. Each stratum takes the lower of two bounds, both convex in the gain.

* Chernoff's is at most Π_r 1 / Δ, and Δ ≥ 1/2 + x.
* An error is ‖g + b‖ < ‖a‖, where g is independent of a and b. A ball holds the most of a Gaussian
  when it is centred on the mean, so the PEP is at most P(F > 4x), where F is a ratio of two
  Gamma(N_r) variables. That is exact as x grows, and convex from 4x = 1, which is past F's mode.

The points of a curve share their draws, since M_ij(-c) for one more c costs little. A point that
needs n draws asks for the density n·f / C, and the draws follow the greatest of those. So each
point sees every cause at least as often as it would alone, and keeps its own n and C.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._kernels.simd import LANES
from ..._utils.validation import Floats
from ...codebook.constellation import ConstellationScheme
from ..executor import Job, JobRunner
from ..sweep import Point
from . import (
    ImportanceSampler,
    PairModel,
    WeightedSample,
    compute_chernoff_factor,
    compute_max_energies,
)

DRAWS_PER_PARTICLE = 64  # that is kept, since most draws lie far below the envelope
_MAX_LOG_BOUND = 600  # against overflow with many antennas. The terms themselves are at most 1
_MAX_GROUP_SIZE = 16  # points that share their draws
_SHARING_NS = 10 * DRAWS_PER_PARTICLE  # the nominal cost of each further point


def _compute_scales(model: PairModel, c: float) -> Floats:
    """Return c·‖δ‖² / Ā, with the shape (strata, levels or 1, 1)."""
    states = model.states
    stats = states.stats
    distance = model.strata.distance[:, None, None]
    if model.link.perfect_csi:
        return c * distance
    max_energy = compute_max_energies(model.scheme)[1]
    sent_power = states.max_sent_power
    if isinstance(model.scheme, ConstellationScheme) and len(stats.pinches):
        # Where δ holds all the pinches of both words, the gain that bounds v_r bounds A and B too.
        active_count = model.scheme.kernel_layout.active
        is_disjoint = model.strata.pinch_count[:, None, None] == 2 * active_count
        length_ratio = 1 + np.ptp(stats.antenna_offsets) / stats.pinches[:, 2].min()
        gain_ratio = length_ratio**stats.path_loss_exponent  # between any two antennas
        max_gain = gain_ratio * (states.scattered + states.direct)
        if active_count == 1:
            sent_power = max_energy * max_gain
        sent_power = np.where(is_disjoint, distance * max_gain, sent_power)
    noise = 1 + stats.pilot_noise**2 * max_energy + 4 * c * stats.csi_error * sent_power
    return c * distance / noise


def _bound_estimated_peps(model: PairModel, x: Floats) -> Floats:
    """Return f with an estimate of H, from x of shape (strata, levels, n_r or 1)."""
    n_r = model.link.n_r
    chernoff = np.exp(np.minimum(-n_r * np.log(0.5 + x).mean(axis=2), _MAX_LOG_BOUND))
    threshold = 4 * x.min(axis=2)
    centred = special.fdtrc(2 * n_r, 2 * n_r, threshold)
    # Only Chernoff's bound factors out the line of sight of a single pinch.
    is_valid = (threshold.min(axis=1) >= 1) & (model.strata.pinch_count != 1)
    is_selected = is_valid & (centred.sum(axis=1) < chernoff.sum(axis=1))
    return np.where(is_selected[:, None], centred, chernoff)


def compute_pep_bounds(model: PairModel, c: float, sines: Floats) -> Floats:
    """Return f for each stratum and level. `sines` are sin²θ at the nodes of Craig's integral."""
    n_r = model.link.n_r
    scaled_variance = _compute_scales(model, c) * model.states.scattered
    if not model.link.perfect_csi:
        return _bound_estimated_peps(model, scaled_variance)
    lowest = scaled_variance[:, :1]  # where PEP / M(-c) is greatest
    ratios = np.exp(n_r * np.log((1 + lowest) / (1 + lowest / sines[:, None])).mean(axis=2))
    mgf_bounds = np.exp(-n_r * np.log1p(scaled_variance).mean(axis=2))
    return mgf_bounds * ratios.mean(axis=1, keepdims=True) / 2


def estimate_draw_ns(model: PairModel) -> float:
    """Return the nominal time for each particle that is kept."""
    return DRAWS_PER_PARTICLE * (50 + model.particle_ns)


def compute_proposal(model: PairModel, pep_bounds: Floats) -> tuple[Floats, Floats]:
    """Return the weight π of each level, and each stratum's part of C."""
    level_weights = model.strata.mass @ pep_bounds
    level_weights = level_weights / (level_weights.max() or 1) + 1e-6
    normalizer = level_weights[model.states.levels].mean(axis=1).max()
    peaks = (pep_bounds / level_weights).max(axis=1) * normalizer
    return level_weights, np.maximum(model.strata.mass * peaks, 1e-300)


class EnvelopeBound(NamedTuple):
    """The envelope of one SNR point."""

    c: float
    pep_bounds: Floats  # f
    total: float  # C

    @classmethod
    def from_snr(cls, model: PairModel, snr_db: float, sines: Floats) -> Self:
        states = model.states
        c = compute_chernoff_factor(snr_db)
        pep_bounds = compute_pep_bounds(model, c, sines)
        # One pinch has nothing to cancel against, so it keeps its line of sight unless blocked.
        is_single = model.strata.pinch_count == 1
        scale = _compute_scales(model, c)[is_single]
        min_factor = min(2 * states.max_blockage_probability, 1)
        if not model.link.perfect_csi:
            scale /= 1.5  # Δ ≤ s·(1 - sA)·(6Ā + v_r)
            min_factor = math.ceil(min_factor)  # the common pinches' blockage is drawn too
        exponent = model.link.n_r * scale * states.direct / (1 + scale * states.scattered)
        pep_bounds[is_single] *= np.exp(-exponent.mean(axis=2)).clip(min_factor)
        if states.max_blockage_probability:
            pep_bounds *= 2  # the largest weight of a drawn blockage
        return cls(c, pep_bounds, compute_proposal(model, pep_bounds)[1].sum())


def draw_shared_samples(
    model: PairModel, requests: list[tuple[EnvelopeBound, int]], rng: np.random.Generator
) -> Iterator[WeightedSample]:
    """Yield the requested number of particles under each envelope, all from the same draws."""
    densities = (e.pep_bounds / e.total * size * DRAWS_PER_PARTICLE for e, size in requests)
    level_weights, stratum_draws = compute_proposal(model, functools.reduce(np.maximum, densities))
    draw_count = math.ceil(stratum_draws.sum())
    probabilities = stratum_draws / stratum_draws.sum()
    counts = rng.multinomial(draw_count, probabilities)
    factors = np.array([envelope.c for envelope, _ in requests])
    particles, weights = model.propose_particles(counts, level_weights, factors, rng)
    weights *= (model.strata.mass / np.maximum(probabilities, 1e-30)).repeat(counts)
    for (envelope, size), point_weights in zip(requests, weights, strict=True):
        # Systematic resampling in one pass. `resample_systematically` would slow a curve by 5 %.
        edges = point_weights.cumsum()
        kept = edges[:-1].searchsorted((np.arange(size) + rng.random()) * edges[-1] / size, "right")
        weight = edges[-1] * DRAWS_PER_PARTICLE / draw_count
        yield WeightedSample(
            particles=particles.take(kept),
            weights=np.full(size, weight),
            draw_indices=kept,
            n=size * DRAWS_PER_PARTICLE,
            max_sample=max(envelope.total, weight * model.max_pep_ratio),
        )


class EnvelopeSampler(ImportanceSampler):
    def create_jobs(self, points: list[Point], round_index: int, runner: JobRunner) -> list[Job]:
        for point in points:
            if point.number not in self.cache:
                envelope = EnvelopeBound.from_snr(self.model, point.snr_db, self.estimator.sines)
                self.cache[point.number] = envelope
        groups = itertools.batched(points, _MAX_GROUP_SIZE, strict=False)
        return [job for group in groups for job in self._create_group_jobs(group, round_index)]

    def _create_group_jobs(self, points: tuple[Point, ...], round_index: int) -> Iterator[Job]:
        """Spread each point's particles over the group's jobs, in whole tiles."""
        sharing_ns = (len(points) - 1) * (_SHARING_NS + self.estimator.particle_ns)
        draw_ns = estimate_draw_ns(self.model) + sharing_ns
        job_sizes = [self.compute_job_sizes(point, draw_ns) for point in points]
        totals = np.array([sum(sizes) for sizes in job_sizes])
        job_count = max(map(len, job_sizes))
        edges = LANES * -(-np.arange(job_count + 1)[:, None] * totals // (job_count * LANES))
        for index, sizes in enumerate(np.diff(np.minimum(edges, totals), axis=0).tolist()):
            served = list(itertools.compress(points, sizes))
            requests = [(self.cache[p.number], n) for p, n in zip(points, sizes, strict=True) if n]
            draw = functools.partial(draw_shared_samples, self.model, requests)
            yield self.create_job(draw, served, sum(sizes), round_index, points[0].number, index)
