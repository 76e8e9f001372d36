"""Importance sampling, for errors that are too rare to count.

The union bound and the BER are both sums over *particles*: a sent word i, a competing word j, a
state of the channel and its blockage. A sampler weights its particles so that they estimate

    Z(c) = Σ_i Σ_j w_ij · E[M_ij(-c)],   w_ij = e_ij / (η·2**η),   c = E_s / 4N_0.

Craig's form of the pairwise error probability is PEP_ij = (1/π) ∫ M_ij(-c / sin²θ) dθ, over θ from
0 to π/2. A particle's weight stands for M_ij(-c), so an `Estimator` turns particles into

    bound = Σ weight · PEP_ij / M_ij(-c),
    BER   = Σ weight · PEP_ij / M_ij(-c) · [ML decides on j].

For the BER, the fading and the noise are drawn given that j beats i. The events that ML decides on
j partition the errors, so nothing is counted twice, and no draw of the BER exceeds its bound.

With an estimate of H, the Chernoff bound of `_kernels.pairs` takes the place of M_ij(-c).

This module holds what the three samplers share. Read `envelope` next.

* `enumeration` lists every term, where the channel has few states.
* `envelope` draws from a proven upper bound on the terms, so it can bound what it has missed.
* `tempering` searches a room in which that bound is too loose to be of use.
"""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import pairs
from ..._kernels import particles as particle_kernels
from ..._kernels.exponential_tilting import PairBuffers, sample_tilted_errors
from ..._kernels.fading import Statistics
from ..._kernels.link import LinkBuffers
from ..._kernels.particles import CellDistribution, Particles
from ..._kernels.simd import LANES, allocate_tiles, create_stream, pack_tiles
from ..._utils.validation import Floats, Integers
from ...channel import Channel, Measured, Room
from ...channel.base import compute_statistics
from ...channel.link import Link
from ...channel.room import Geometry
from ...codebook import GSM, Streams
from ...codebook.base import ErrorMetric, Scheme
from ...results.estimate import SampleStatistics
from ..executor import Job
from ..monte_carlo import estimate_symbol_ns
from ..options import Options
from ..sweep import Point, PointEstimate, Sampler, split_into_jobs
from .strata import Strata, build_strata

MAX_RECEIVED_SNR_DB = 110  # past it, rounding in the ML metric is as large as the noise
_FIRST_BATCH_RANGE = 32, 256  # particles, for a rough point and for a precise one
_CELLS_PER_SIDE = 16
_LEVELS_PER_OCTAVE = 16


def compute_chernoff_factor(snr_db: Any) -> Any:
    """Return c = E_s / 4N_0."""
    return 10 ** (snr_db / 10) / 4


class WeightedSample(NamedTuple):
    """Weighted particles from `n` independent draws. The weights of each draw estimate Z(c)."""

    particles: Particles
    weights: Floats
    draw_indices: Integers  # of each particle
    n: int
    max_sample: float | None = None  # a proven bound on one draw. None takes the largest seen
    omitted: float = 0.0  # a proven bound on the part of the rate that is never drawn

    def compute_statistics(self, values: Floats) -> SampleStatistics:
        """Sum `values`, each particle's contribution to the rate over its weight, by draw."""
        starts = np.flatnonzero(np.ediff1d(self.draw_indices, to_begin=1))
        draws = np.add.reduceat(self.weights * values, starts)
        middle = len(draws) // 2
        return copy.replace(
            SampleStatistics.from_samples(draws, len(values)),
            n=self.n,
            max_sample=float(draws.max() if self.max_sample is None else self.max_sample),
            omitted=self.omitted,
            split_half_difference=float(draws[:middle].sum() - draws[middle:].sum()),
        )


class ChannelStates(NamedTuple):
    """A channel's states, in equally likely cells. In each, a pinch has a *level* of gain.

    (H·δ)_r has a variance of at least Σ_t |δ_t|²·scattered[level of t, r]. If δ is one clear
    pinch, the square of its mean is in the same ratio to that as `direct` is to `scattered`.
    """

    stats: Statistics  # in which the rows of H are independent
    listed: Floats | None  # (n, 3): every state but for blockage, or None for a random UE
    levels: Integers  # (n_t, cells)
    scattered: Floats  # (levels, n_r), or (levels, 1) for all the antennas. They ascend
    max_sent_power: Floats  # (levels, 1), or one number: bounds Σ_t E|H[r, t]|²·|x_t|²
    direct: Floats = np.zeros((1, 1))  # (levels, 1)
    corners: Floats = np.zeros((1, 3))  # (cells, 3)
    cell_size: Floats = np.zeros(3)
    max_blockage_probability: float = 0.0


def _compute_states(scheme: Scheme, channel: Channel) -> ChannelStates:
    stats = compute_statistics(scheme, channel)._replace(rx_eigenvectors=np.empty((0, 0), complex))
    if isinstance(channel, Room):
        return _compute_room_states(stats, Geometry(channel, scheme), scheme)
    min_tx_power = (
        max(np.linalg.eigvalsh(stats.tx_correlation)[0], 0) if len(stats.tx_correlation) else 1
    )
    rx_powers = stats.rx_powers if len(stats.rx_powers) else np.ones(1)
    max_gain = stats.powers.max(initial=0) or 1
    return ChannelStates(
        stats=stats,
        listed=np.outer(np.arange(max(len(stats.matrices), 1)), [1.0, 0, 0]),
        levels=np.zeros((stats.n_t, 1), np.int64),
        scattered=stats.scatter**2 * min_tx_power * rx_powers[None],
        max_sent_power=max_gain * compute_max_energies(scheme)[1],
    )


_get_cached_states = functools.lru_cache(maxsize=32)(_compute_states)


def get_channel_states(scheme: Scheme, channel: Channel) -> ChannelStates:
    """Cache all but measured matrices, which need no work and must not be kept alive."""
    compute = _compute_states if isinstance(channel, Measured) else _get_cached_states
    return compute(scheme, channel)


def _pool_gains(gain: Floats, scheme: Scheme) -> Floats:
    """Pinches that always send the same have the same δ_t, so each may count as their mean."""
    if not isinstance(scheme, GSM) or scheme.patterns is not None:
        return gain
    is_all_active = {1: scheme.a_wg == scheme.n_wg, 2: scheme.a_p == scheme.n_p}
    axes = tuple(axis for axis in is_all_active if is_all_active[axis])
    return np.broadcast_to(gain.mean(axis=axes, keepdims=True), gain.shape)


def compute_max_energies(scheme: Scheme) -> Floats:
    """Return the greatest |x_t|² and the greatest ‖x‖² of any word."""
    if isinstance(scheme, Streams):
        peaks, totals = np.transpose([compute_max_energies(part) for part in scheme.parts])
        return np.array([peaks.max(), totals.sum()]) / len(scheme.parts)
    layout = scheme.kernel_layout
    point_energy = abs(layout.points).max() ** 2
    if layout.quadrature:
        return np.array([abs(layout.points.view(float)).max() ** 2, point_energy])
    powers = layout.powers if layout.powers.size else np.ones((1, layout.active))
    return point_energy * np.array([powers.max(), powers.sum(axis=1).max()])


def _bound_gains(geometry: Geometry, x: Floats, y: Floats, sign: int) -> tuple[Floats, Floats]:
    """Return each pinch's least gain in each cell if `sign` is 1, or its greatest if that is -1.

    Also return the distance to the array's centre. The cells have the edges `x` and `y`. A pinch's
    offset from the UE is monotonic in a cell, even if it follows the UE.
    """
    pinch_x = geometry.compute_pinch_positions(x)[..., 0]
    _, pinch_y, pinch_z = geometry.rest_positions.T
    dx, dy = (
        np.maximum(-sign * offset[:-1], sign * offset[1:]).clip(0)
        for offset in (x - pinch_x, y - pinch_y)
    )
    horizontal = np.hypot(dx[:, None], dy)
    height = pinch_z - geometry.room.ue_height
    distance = np.hypot((horizontal + sign * geometry.antenna_offsets.max()).clip(0), height)
    feed_length = pinch_x[1:] if sign > 0 else pinch_x[:-1]
    gains = geometry.compute_amplitude(feed_length[:, None], distance) ** 2
    return gains.reshape(len(dx) ** 2, -1), np.hypot(horizontal, height)


def _bound_sent_power(max_gains: Floats, scheme: Scheme) -> Floats:
    """Bound Σ_t E|H[r, t]|²·|x_t|² in each cell, by a word on the pinches that are nearest."""
    # QSM has at most one active pinch on each waveguide.
    gains = max_gains.reshape(len(max_gains), -1, scheme.n_p if scheme.is_quadrature else 1)
    peak, total = compute_max_energies(scheme)
    energies = np.diff(np.minimum(peak * np.arange(gains.shape[1] + 1), total))
    return np.sort(gains.max(axis=2)) @ energies[::-1] + 1e-300


def _compute_room_states(stats: Statistics, geometry: Geometry, scheme: Scheme) -> ChannelStates:
    low, high = np.array([stats.low, stats.high])
    side = _CELLS_PER_SIDE if (low < high).any() else 1
    if side > 1 and stats.csi_error and stats.n_t <= 1024:  # its bound needs the nearest gains too
        side *= 4
    x, y = np.linspace(low[:2], high[:2], side + 1).T[..., None]
    gain, max_distance = _bound_gains(geometry, x, y, 1)
    gain = _pool_gains(gain.reshape(-1, scheme.n_wg, scheme.n_p), scheme)
    steps = np.floor(_LEVELS_PER_OCTAVE * np.log2(gain.reshape(side**2, -1).T + 1e-300))
    if stats.csi_error:  # a level is then a pair: the pinch's least gain, and `max_sent_power`
        sent_power = _bound_sent_power(_bound_gains(geometry, x, y, -1)[0], scheme)
        steps = steps + 1j * np.ceil(_LEVELS_PER_OCTAVE * np.log2(sent_power))
    steps, levels = np.unique(steps, return_inverse=True)
    level_gains = 2 ** (steps.real[:, None] / _LEVELS_PER_OCTAVE)
    corners = np.stack(np.broadcast_arrays(x[:-1], y[:-1].T, low[2]), axis=2).reshape(-1, 3)
    return ChannelStates(
        stats=stats,
        listed=corners if side == 1 else None,
        levels=levels,
        scattered=stats.scatter**2 * level_gains,
        direct=stats.los**2 * level_gains,
        corners=corners,
        cell_size=(high - low) / [side, side, 1],
        max_sent_power=2 ** (steps.imag[:, None] / _LEVELS_PER_OCTAVE),
        max_blockage_probability=-np.expm1(-stats.blockage * max_distance.max()),
    )


class PairModel(NamedTuple):
    """A link as the samplers see it: pairs of words, and states of the channel."""

    link: Link
    errors: ErrorMetric

    @property
    def scheme(self) -> Scheme:
        return self.link.scheme

    @property
    def states(self) -> ChannelStates:
        return get_channel_states(self.scheme, self.link.channel)

    @property
    def strata(self) -> Strata:
        return build_strata(self.scheme, self.errors)

    @property
    def pair_width(self) -> int:
        """The most pinches in which two words differ."""
        return min(2 * self.scheme.kernel_layout.active, self.scheme.n_t)

    @property
    def is_deterministic(self) -> bool:
        """Whether H takes finitely many values, so that every term must be enumerated."""
        states = self.states
        return states.listed is not None and not states.stats.scatter and not states.stats.blockage

    @property
    def max_pep_ratio(self) -> float:
        """An upper bound on PEP_ij / M_ij(-c)."""
        return 0.5 if self.link.perfect_csi else 1.0

    @property
    def has_dependent_rows(self) -> bool:
        """Whether no rotation of the receive antennas makes both H and its error independent."""
        stats = self.link.statistics
        if not (stats.csi_error and stats.rx_eigenvectors.size):
            return False
        return not np.allclose(stats.powers, stats.powers[0], rtol=1e-9, atol=0)

    @property
    def max_snr_db(self) -> float:
        if self.link.built_in_channel.csi_error > 10 ** (-MAX_RECEIVED_SNR_DB / 10):
            return np.inf  # that error stays above the rounding
        return MAX_RECEIVED_SNR_DB - self.link.gain_db

    @property
    def particle_ns(self) -> float:
        """The nominal time to set a particle up and to evaluate its M(-c)."""
        return 15 + self.pair_width * (4 + self.link.n_r * (1 if self.link.perfect_csi else 2))

    def create_particles(self, sent: Integers, competing: Integers, states: Floats) -> Particles:
        width = self.pair_width if self.states.stats.blockage else 0
        return Particles(sent, competing, states, np.zeros((len(sent), width), np.int64))

    def propose_particles(
        self, counts: Integers, level_weights: Floats, factors: Floats, rng: np.random.Generator
    ) -> tuple[Particles, Floats]:
        """Draw `counts` particles from the strata, with a row of weights for each factor c.

        Cells of the floor are drawn in proportion to `level_weights`. A stratum's mass times the
        mean weight of its particles estimates its Z(c).
        """
        states = self.states
        cumulative = np.pad(level_weights[states.levels].cumsum(axis=1), ((0, 0), (1, 0)))
        cells = CellDistribution(states.corners, states.cell_size, cumulative / cumulative[:, -1:])
        sent, competing, max_errors = self.strata.draw_pairs(counts, rng)
        particles = self.create_particles(sent, competing, np.zeros((len(sent), 3)))
        kernel = particle_kernels.propose_particles
        weights = self.run_kernel(kernel, particles, rng, cells, factors, row_count=len(factors))
        weights *= self.errors.count_errors(sent, competing) / max_errors
        return particles, weights

    def compute_moments(self, particles: Particles, rng: np.random.Generator) -> list[Floats]:
        """Return |μ_r|² and v_r of H(x_i - x_j), each (n_r, particles)."""
        kernel = particle_kernels.compute_pair_moments
        return np.split(self.run_kernel(kernel, particles, rng, row_count=2 * self.link.n_r), 2)

    def sum_competing_words(
        self, sent: Integers, states: Floats, nodes: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        """Return Σ_j e_ij Σ_c M_ij(-c) for each word and state, and `size` words j from its terms.

        The words ascend, and j > i. It supports neither blockage nor R_t.
        """
        buffers = LinkBuffers.create(
            self.scheme.kernel_layout, self.states.stats, states, sent, rng
        )
        sums = allocate_tiles(len(buffers.sent))
        drawn = allocate_tiles(len(buffers.sent), size)
        rows = pairs.RowBuffers.create(buffers, 2**self.scheme.eta)
        pairs.sum_rows(buffers, rows, self.errors, nodes, sums, drawn)
        competing = drawn.transpose(0, 2, 1).ravel()[: len(sent) * size].astype(np.int64)
        return sums.ravel()[: len(sent)], competing

    def run_kernel(
        self,
        kernel: Callable[..., None],
        particles: Particles,
        rng: np.random.Generator,
        *arguments: object,
        row_count: int = 1,
        stats: Statistics | None = None,
    ) -> Floats:
        """Return the output (row_count, particles) of a kernel of `_kernels.particles`."""
        stats = stats or self.states.stats
        n = len(particles.sent)
        shape = [] if kernel is particle_kernels.sum_over_blockage else [row_count]
        output = allocate_tiles(*shape, -(-n // LANES))
        buffers = particle_kernels.ParticleBuffers.create(stats.n_t, stats.n_r, self.pair_width)
        layout = self.scheme.kernel_layout
        kernel(stats, layout, particles, *arguments, output, buffers, create_stream(rng))
        return output.reshape(row_count, -1)[:, :n]


class Estimator(abc.ABC):
    """Turns weighted particles into samples of a rate. It is sent with each job."""

    model: PairModel
    particle_ns: float  # nominal
    sines: Floats  # sin²θ at the nodes of Craig's integral

    @abc.abstractmethod
    def evaluate(
        self, sample: WeightedSample, c: float, rng: np.random.Generator
    ) -> SampleStatistics: ...


class ErrorRateEstimator(Estimator):
    """Estimates the error rate of ML, and the union bound from the same draws."""

    sines = np.sin(np.arange(1, 129) * np.pi / 256) ** 2  # an upper sum, as the envelope needs

    def __init__(self, model: PairModel) -> None:
        self.model = model
        self.particle_ns = 1.5 * estimate_symbol_ns(model.link)

    def evaluate(
        self, sample: WeightedSample, c: float, rng: np.random.Generator
    ) -> SampleStatistics:
        stats = self.model.states.stats
        sent, competing, states, blockage = sample.particles
        if stats.blockage:  # the pair's own pinches stay blocked or clear, and the others are drawn
            uniforms = rng.random((len(sent), stats.n_t))
            rows, columns = np.nonzero(blockage)
            marks = blockage[rows, columns]
            uniforms[rows, np.where(marks > 0, marks - 1, ~marks)] = 2 * np.sign(marks)
            states = np.c_[states, uniforms]
        buffers = LinkBuffers.create(self.model.scheme.kernel_layout, stats, states, sent, rng)
        output = allocate_tiles(2, len(buffers.sent))
        pair = PairBuffers.create(buffers)
        sample_tilted_errors(buffers, pair, float(c), pack_tiles(competing), output)
        pep_ratios, is_decided = output.reshape(2, -1)[:, : len(sent)]
        bound = sample.compute_statistics(pep_ratios)
        error_rate = sample.compute_statistics(pep_ratios * is_decided)
        return copy.replace(error_rate, bound_total=bound.total, bound_norm=bound.norm)


class ImportanceSampler(Sampler):
    """A sampler of weighted particles."""

    def __init__(self, estimator: Estimator, options: Options) -> None:
        super().__init__(options)
        self.estimator = estimator
        self.model = estimator.model

    def compute_job_sizes(
        self, point: Point, draw_ns: float, step: int = LANES, first_size: int = 0
    ) -> list[int]:
        """Return the particles of each job, given the nominal time to draw one."""
        rel_error = self.options.rel_error or 0.05
        default_size = int(np.clip(LANES * np.rint(0.16 / rel_error**2), *_FIRST_BATCH_RANGE))
        statistics = point.statistics
        size = self.stopping_rule.compute_batch_size(statistics, step, first_size or default_size)
        size = min(size, self.options.max_symbols - statistics.symbols)
        return split_into_jobs(size, draw_ns + self.estimator.particle_ns, step)

    def create_job(
        self, draw: Callable[..., Any], points: list[Point], size: int, *key: int
    ) -> Job:
        """Return a job in which ``draw(rng)`` gives a sample for each point. `key` seeds it."""
        seed = np.random.SeedSequence(self.options.seed, spawn_key=key)
        factors = [compute_chernoff_factor(point.snr_db) for point in points]
        run = functools.partial(_draw_and_evaluate, draw, self.estimator, factors, seed)
        return Job(run, [point.number for point in points], size)

    def estimate_rate(self, point: Point) -> PointEstimate:
        statistics = point.statistics
        # A few weighted samples say little about all that were never drawn.
        if statistics.effective_sample_size < 4 or statistics.rel_error > 0.5:
            return PointEstimate.from_upper_limit(statistics.upper_limit)
        return super().estimate_rate(point)


def _draw_and_evaluate(
    draw: Callable[..., Any],
    estimator: Estimator,
    factors: list[float],
    seed: np.random.SeedSequence,
) -> list[SampleStatistics]:
    rng = np.random.default_rng(seed)
    samples = zip(draw(rng), factors, strict=True)
    return [estimator.evaluate(sample, c, rng) for sample, c in samples]


def resample_systematically(
    weights: Floats, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Return `size` flat indices from each row of `weights`, and each one's expected copies.

    A particle gets its expected number of copies, rounded at random. Dividing by that number
    therefore keeps the expected value of every weight.
    """
    weights = weights + ~weights.any(axis=1, keepdims=True)
    expected_copies = weights / weights.sum(axis=1, keepdims=True) * size
    row_offsets = size * np.arange(len(weights))[:, None]
    edges = np.minimum(expected_copies.cumsum(axis=1), size) + row_offsets
    edges[:, -1:] = row_offsets + size
    positions = row_offsets + np.arange(size) + rng.random((len(weights), 1))
    indices = np.searchsorted(edges.ravel(), positions.ravel(), "right").clip(max=weights.size - 1)
    return indices, np.maximum(expected_copies.ravel()[indices], 1e-300)
