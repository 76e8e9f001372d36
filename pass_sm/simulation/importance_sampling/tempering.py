"""Find where errors come from by raising the received SNR in stages (sequential Monte Carlo).

With a strong line of sight, words coincide in regions far smaller than a wavelength, and no
envelope is tight enough to be of use. A *run* is a population of particles that passes through a
schedule of densities. At each stage they are weighted by the ratio of the new density to the old,
resampled, and moved by Metropolis steps. The last density is e_ij·P(blockage)·M_ij(-c), so the
total weight estimates Z(c).

Let E be what -ln M_ij(-c) would be if the lines of sight added in power, and S the same with none.
Stage β replaces M_ij(-c) by

    M_ij(-c)^τ · exp(-(τ^γ - τ)·S) · τ^κ,   τ = u·(2 - u),   u = min(1, β / 2E).

In the early stages τ is β / E, so in the first factor only cancellation earns weight. A schedule in
transmit SNR would reward a weak signal instead, and lose the small regions. In the late stages τ
levels off, and the particles have time to gather in the corners, if those matter. The other two
factors favour such weak signals slightly from the start. The schedule begins with the two middle
antennas, whose regions are wide, and doubles their number at one value of β.

With no scattering, S is 0 and E is proportional to c, so while τ is small a stage's density depends
on c only by a constant factor. The points of a curve therefore share those stages. Each resumes
from the last early stage of the point below it, and runs the late stages alone. Resuming from a
later stage would be a schedule in transmit SNR. Most of the variance arises in the early stages, so
the late ones keep half of a population that was raised. With scattering, no stage is shared.

Nothing is proven about a region that no run has found. So half the runs follow each of two
schedules, an estimate is confirmed only if the halves agree, and tempering gives no upper limit.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._kernels.fading import Statistics
from ..._kernels.particles import Particles, TemperingStage, apply_metropolis_moves
from ..._utils.validation import Floats, Integers
from ..executor import Job, JobRunner, raise_if_cancelled
from ..stopping import MIN_EFFECTIVE_SAMPLES, MIN_RATE, MIN_TEMPERING_RUNS
from ..sweep import Point, PointEstimate
from . import (
    ImportanceSampler,
    PairModel,
    WeightedSample,
    compute_chernoff_factor,
    resample_systematically,
)
from .envelope import EnvelopeBound

MIN_POPULATION = 1024
MAX_POPULATION = 16_384
_INITIAL_OVERSAMPLING = 4  # particles that are drawn for each that a run keeps
_UNIFORM_SHARE = 0.2  # of the particles, which the classes of pairs share equally
_WORD_MOVES = 3  # at each stage, until all the antennas are in use
_MAX_SHARED_TAU = 0.5  # a stage is early while the weighted mean of τ is below this
_MIN_PENDING_SHARE = 0.2  # below it, a stage changes few weights, so it needs fewer moves
_MAX_GROUP_SIZE = 16  # points that share their runs
_NO_MOVES = np.empty((0, 6))


class Schedule(NamedTuple):
    gamma: float
    kappa: float
    widening_beta: int  # the β at which antennas are added


# The first follows cancellation furthest. The second favours weak signals, cancelled or not.
SCHEDULES = Schedule(0.7, 1.0, 64), Schedule(0.4, 2.0, 16)


def estimate_run_ns(model: PairModel, snr_db: float, population: int) -> float:
    """Return the nominal time of one run, which has a stage for each 3 dB of received SNR."""
    received_db = snr_db + model.link.gain_db
    return population * (10_000 + 20 * model.particle_ns) * max(received_db / 12, 1)


def draw_initial_particles(
    model: PairModel, run_count: int, n: int, factors: Floats, rng: np.random.Generator
) -> tuple[Particles, Floats]:
    """Draw n particles for each run, with weights (factors, runs, n) whose sums estimate Z(c).

    The proposal suits c = 0.
    """
    strata = model.strata
    # Words coincide as often as distance^-1.5. Where they cannot, the closest matter most.
    by_mass = strata.mass * np.maximum(strata.distance, 1e-18) ** -1.5
    by_mass /= strata.pinch_count.clip(1) ** 2
    by_rank = 1 / np.arange(2, len(by_mass) + 2) ** 1.5
    probabilities = (by_mass / by_mass.sum() + by_rank / by_rank.sum()) / 2
    counts = rng.multinomial(run_count * n, probabilities)
    gains = (model.states.direct + model.states.scattered).mean(axis=1)
    level_weights = gains[0] / gains  # far UEs matter most, since their signals are weak
    particles, weights = model.propose_particles(counts, level_weights, factors, rng)
    # Similar pairs are adjacent, since all the lanes of a kernel wait for the widest pair.
    indices = np.sort(rng.permutation(run_count * n).reshape(run_count, n))
    order = np.argsort(strata.pinch_count.repeat(counts), kind="stable")[indices]
    weights *= (strata.mass / probabilities).repeat(counts) / n
    return particles.take(order.ravel()), weights[:, order]


def run_smc(
    model: PairModel,
    factors: list[float],
    schedule: Schedule,
    run_count: int,
    size: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Particles, Floats]]:
    """Yield runs of up to `size` particles for each c in `factors`, which ascend.

    The weights have a row for each run, which sums to an estimate of Z(c).
    """

    def move(
        particles: Particles, stats: Statistics, stage: TemperingStage, moves: Floats = _NO_MOVES
    ) -> Floats:
        """Apply `moves`, and return each particle's log density, τ and count of pinches."""
        kernel = apply_metropolis_moves
        return model.run_kernel(kernel, particles, rng, stage, moves, row_count=3, stats=stats)

    def flip_words(
        particles: Particles, density: Floats, pinch_counts: Floats, stage: TemperingStage
    ) -> None:
        """Apply one Metropolis step to the words, and update `density` in place."""
        proposal = _flip_bits(particles, model.scheme.eta, rng)
        proposed_density, _, proposed_counts = move(proposal, stats, stage)
        errors = model.errors.count_errors(particles.sent, particles.competing)
        proposed_errors = model.errors.count_errors(proposal.sent, proposal.competing)
        threshold = proposed_errors * np.exp(proposed_density - density)
        is_accepted = rng.random(len(density)) * errors < threshold
        is_accepted &= proposed_counts == pinch_counts  # so that each class keeps its share
        np.copyto(density, proposed_density, where=is_accepted)
        np.copyto(particles.sent, proposal.sent, where=is_accepted)
        np.copyto(particles.competing, proposal.competing, where=is_accepted)

    initial_size = _INITIAL_OVERSAMPLING * size
    particles, (weights,) = draw_initial_particles(model, run_count, initial_size, np.zeros(1), rng)
    stage = TemperingStage(0.0, model.link.n_r, math.inf, schedule.gamma, schedule.kappa)
    stats, _ = next(_iter_stages(model, schedule))
    shared_state = particles, weights, move(particles, stats, stage)[0]
    shared_stage_count = 0
    late_size = max(size // 2, MIN_POPULATION) if len(factors) > 1 else size
    for c in factors:
        particles, weights, previous_density = shared_state
        stages = enumerate(_iter_stages(model, schedule))
        for index, (stats, beta) in itertools.islice(stages, shared_stage_count, None):
            raise_if_cancelled()
            stage = stage._replace(c=c, beta=beta)
            density, tau, pinch_counts = move(particles, stats, stage)
            updated = weights * np.exp(density - previous_density).reshape(run_count, -1)
            shares = updated.ravel() / (updated.sum() or 1)
            pending_share = shares @ (tau < 1)  # of the weight, that is not at the final density
            if stats.n_r == stage.n_r and not pending_share > 1e-3:
                break
            blocked_counts = (particles.blockage > 0).sum(axis=1)
            classes = 5 * pinch_counts.clip(0, 5).astype(int) + blocked_counts.clip(0, 4)
            is_shared = shares @ tau < _MAX_SHARED_TAU and index == shared_stage_count
            indices, weights = _resample_by_class(
                updated, classes, size if is_shared else late_size, rng
            )
            particles = particles.take(indices)  # a copy, so the moves leave `shared_state` intact
            density = density[indices]
            for _ in range(_WORD_MOVES if beta <= schedule.widening_beta else 0):
                flip_words(particles, density, pinch_counts[indices], stage)
            pass_count = 2 if stats.n_r < 16 and pending_share > _MIN_PENDING_SHARE else 1
            moves = np.array(_list_moves(stats, beta) * pass_count)
            previous_density = move(particles, stats, stage, moves)[0]
            if is_shared:
                shared_state = particles, weights, previous_density
                shared_stage_count += 1
        final_density = move(particles, stats, stage._replace(beta=math.inf))[0]
        yield particles, weights * np.exp(final_density - previous_density).reshape(run_count, -1)


def _iter_stages(model: PairModel, schedule: Schedule) -> Iterator[tuple[Statistics, float]]:
    """Yield each stage's antennas and β, without end."""
    stats = model.states.stats
    antenna_count = 2
    beta = 2.0
    while True:
        margin = max(stats.n_r - antenna_count, 0) // 2
        offsets = stats.antenna_offsets[margin : stats.n_r - margin]
        yield stats._replace(n_r=len(offsets), antenna_offsets=offsets), beta
        if margin and beta >= schedule.widening_beta:
            antenna_count *= 2
        else:
            beta *= 2


def _list_moves(stats: Statistics, beta: float) -> list[tuple[float, ...]]:
    """Return one pass of the kernel's moves, scaled to the regions at this stage."""
    width = beta**-0.5
    room_size = max(np.subtract(stats.high, stats.low)[:2])
    along = room_size * width**0.5 / 2
    rotation = width / (np.ptp(stats.antenna_offsets) / stats.wavelength + 0.5)
    local = 0, 0, 0, 0.8 * width, 2.8 * rotation, 1.5
    hop = 0, along, 3 * width, 0, 0, 2.5
    return [
        local,
        hop,
        (0, 0, 3 * width, 0, 0, 2.5),
        (0, along, 0, 0, 0, 2.5),
        (room_size * width, 0, 0, 0, 0, 3),
        (5 * stats.wavelength * width, 0, 0, 0, 0, 4),
        hop,
        local,
        (0, 0, 0, 0, 4 * rotation, 1.5),
        local,
    ]


def _flip_bits(particles: Particles, eta: int, rng: np.random.Generator) -> Particles:
    """Return the same states, with one or two bits flipped in either word or in both."""
    sent, competing, states, blockage = particles
    mask = np.bitwise_or(*1 << rng.integers(eta, size=(2, len(sent))))
    unchanged_word = rng.integers(3, size=len(sent))
    sent = sent ^ mask * (unchanged_word != 0)
    competing = competing ^ mask * (unchanged_word != 1)
    return Particles(sent, competing, states, blockage.copy())


def _resample_by_class(
    weights: Floats, classes: Integers, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Keep `size` particles of each run, with some of every class, since it may matter later."""
    run_count = len(weights)
    class_count = classes.max() + 1
    groups = classes + class_count * np.arange(run_count).repeat(weights.shape[1])
    mass = np.bincount(groups, weights.ravel(), run_count * class_count).reshape(run_count, -1)
    is_present = mass > 1e-300
    proportional = mass / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
    uniform = is_present / np.maximum(is_present.sum(axis=1, keepdims=True), 1)
    shares = (1 - _UNIFORM_SHARE) * proportional + _UNIFORM_SHARE * uniform
    factors = (shares / np.where(is_present, mass, 1)).ravel()[groups].reshape(run_count, -1)
    indices, expected_copies = resample_systematically(weights * factors, size, rng)
    return indices, (weights.ravel()[indices] / expected_copies).reshape(run_count, size)


def _draw_samples(
    model: PairModel, points: list[Point], kept_count: int, size: int, rng: np.random.Generator
) -> Iterator[WeightedSample]:
    """Yield `size` particles for each point, about `kept_count` from each run.

    Each schedule has half the runs. The `points` ascend, and have the same population.
    """
    run_count = math.ceil(size / kept_count / len(SCHEDULES))
    factors = [compute_chernoff_factor(point.snr_db) for point in points]
    halves = [run_smc(model, factors, s, run_count, points[0].population, rng) for s in SCHEDULES]
    draw_count = run_count * len(SCHEDULES)
    kept_count = size // draw_count or 1
    run_indices = np.arange(draw_count).repeat(kept_count)
    for runs in zip(*halves, strict=True):
        kept = (p.take(resample_systematically(w, kept_count, rng)[0]) for p, w in runs)
        particles = Particles._make(map(np.concatenate, zip(*kept, strict=True)))
        totals = np.concatenate([weights.sum(axis=1) for _, weights in runs])
        yield WeightedSample(particles, totals[run_indices] / kept_count, run_indices, draw_count)


class TemperingSampler(ImportanceSampler):
    def create_jobs(self, points: list[Point], round_index: int, runner: JobRunner) -> list[Job]:
        """Return each point's jobs, with the equal jobs of a group of points merged into one."""
        group_size = 1 if self.model.states.stats.scatter else _MAX_GROUP_SIZE
        groups: dict[tuple[int, ...], list[Point]] = {}
        for point in points:
            population = point.population
            kept_count = max(
                1, min(population // 4, self.options.max_symbols // MIN_TEMPERING_RUNS)
            )
            step = 2 * kept_count * max(1, 4096 // population)  # enough to hide NumPy's overhead
            draw_ns = estimate_run_ns(self.model, point.snr_db, population) / kept_count
            sizes = self.compute_job_sizes(point, draw_ns, step, MIN_TEMPERING_RUNS * kept_count)
            for index, size in enumerate(sizes):
                key = index, size, kept_count, population, point.number // group_size
                groups.setdefault(key, []).append(point)
        jobs = []
        for (index, size, kept_count, *_), group in groups.items():
            draw = functools.partial(_draw_samples, self.model, group, kept_count, size)
            jobs.append(self.create_job(draw, group, size, round_index, group[0].number, index))
        return jobs

    def estimate_rate(self, point: Point) -> PointEstimate:
        statistics = point.statistics
        if not statistics.n or statistics.mean < MIN_RATE:
            envelope = EnvelopeBound.from_snr(self.model, point.snr_db, self.estimator.sines)
            return PointEstimate.from_upper_limit(envelope.total)
        is_unconfirmed = (
            statistics.n < MIN_TEMPERING_RUNS
            or statistics.effective_sample_size < MIN_EFFECTIVE_SAMPLES
            or statistics.has_inconsistent_halves
        )
        rel_error = statistics.rel_error
        if is_unconfirmed:
            rel_error = max(rel_error, abs(statistics.split_half_difference) / statistics.total)
        stderr = statistics.mean * rel_error
        return PointEstimate(
            statistics.mean, stderr, is_tempered=True, is_unconfirmed=is_unconfirmed
        )
