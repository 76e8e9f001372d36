"""Enumerate every term, where the channel has few states.

If H is known, M_ij = M_ji, so a word i needs only half of the competing words j. Let Z_k be the
exact sum for the k-th *row*, a state and a word, of K. A draw picks k in proportion to Z_k, and
then particles in proportion to their terms, so each draw weighs exactly Z(c) = 2·mean(Z_k) / η.

A pair's term depends only on the blockage of the pinches in which its words differ, so that is
summed pair by pair. If the sum is truncated at `depth` blocked pinches, the scattering bounds the
omitted terms, and the standard error includes that bound.
"""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._kernels.particles import Particles, sum_over_blockage
from ..._kernels.simd import LANES
from ..._utils.validation import Floats, Integers
from ..executor import Job, JobRunner
from ..sweep import Point
from . import (
    ImportanceSampler,
    PairModel,
    WeightedSample,
    compute_chernoff_factor,
    resample_systematically,
)
from .envelope import compute_pep_bounds

MAX_TABLE_SIZE = 2**22  # rows of one point
_MAX_ROUND_ROWS = 2**20  # of all the tables in a round, unless one alone is larger
_PARTICLES_PER_DRAW = 4
_MIN_JOB_NS = 2e7
_MAX_JOBS = 1024
_TABLE_PROGRESS = 0.9  # the table's share of a point's work, on the progress bar


class TermSum(NamedTuple):
    """The sum of a model's terms, up to `depth` blocked pinches. In k, states vary fastest."""

    model: PairModel
    depth: int

    @classmethod
    def from_model(cls, model: PairModel) -> Self:
        """Return the sum over every pattern of blockage."""
        return cls(model, model.pair_width if model.states.stats.blockage else 0)

    def can_enumerate(self, max_rows: int = MAX_TABLE_SIZE, max_pairs: int = 2**30) -> bool:
        return 0 < self.size <= min(max_rows, max_pairs >> self.model.scheme.eta)

    @property
    def size(self) -> int:
        """K, or 0 if the states are a continuum."""
        listed = self.model.states.listed
        return 0 if listed is None else len(listed) * 2**self.model.scheme.eta

    @property
    def _is_pairwise(self) -> bool:
        """Whether it needs the slower kernel, which supports blockage, R_t and an estimate of H."""
        stats = self.model.states.stats
        return bool(stats.blockage or len(stats.tx_correlation) or not self.model.link.perfect_csi)

    def estimate_row_ns(self, node_count: int = 1) -> float:
        """Return the nominal time for one Z_k."""
        model = self.model
        n_r = model.link.n_r
        word_count = 2**model.scheme.eta
        pattern_count = sum(math.comb(model.pair_width, n) for n in range(self.depth + 1))
        setup_ns = n_r * (word_count + 4 * model.scheme.n_t) / 2
        if self._is_pairwise:
            setup_ns = word_count * model.particle_ns
        node_ns = (1 + n_r / 4) * (1 if model.link.perfect_csi else 3)
        row_ns = setup_ns + word_count * min(pattern_count, 1e30) * node_count * node_ns
        return row_ns / 2 if model.link.perfect_csi else row_ns

    def bound_omitted_terms(self, snr_db: float, sines: Floats) -> float:
        """Return an upper bound on the rate that patterns deeper than `depth` hold."""
        model = self.model
        if not model.states.stats.blockage:
            return 0.0
        blockage_probability = model.states.max_blockage_probability
        probability = special.bdtrc(self.depth, model.pair_width, blockage_probability)
        pep_bounds = compute_pep_bounds(model, compute_chernoff_factor(snr_db), sines)
        return float(probability * model.strata.mass @ pep_bounds.max(axis=1))

    def sum_all_rows(self, c: float, nodes: Floats, runner: JobRunner, progress: float) -> Floats:
        """Return every Z_k, scaled so that their mean is the sum of Z over the factors `nodes`."""
        min_size = max(_MIN_JOB_NS / self.estimate_row_ns(len(nodes)), self.size / _MAX_JOBS)
        job_size = LANES * math.ceil(min_size / LANES)
        jobs = []
        for start in range(0, self.size, job_size):
            rows = range(start, min(start + job_size, self.size))
            run = functools.partial(self.sum_rows, rows, c, nodes)
            jobs.append(Job(run, progress=progress * len(rows) / self.size))
        return np.concatenate(runner.run_jobs(jobs))

    def sum_rows(self, rows: range, c: float, nodes: Floats) -> Floats:
        indices = np.arange(rows.start, rows.stop)
        sums, _ = self.evaluate_rows(indices, c, nodes, 0, np.random.default_rng(0))
        return 2 * sums / self.model.errors.width

    def evaluate_rows(
        self, rows: Integers, c: float, nodes: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Particles]:
        """Return Σ_j e_ij Σ_c M_ij(-c) of each ascending row, and `size` particles from each."""
        model = self.model
        listed = model.states.listed
        assert listed is not None
        sent = rows // len(listed)
        states = listed[rows % len(listed)]
        if self._is_pairwise:
            block_count = min(len(sent), 1 + (len(sent) << model.scheme.eta >> 17))
            results = [
                self._sum_pairwise(sent[block], states[block], c, nodes, size, rng)
                for block in np.array_split(np.arange(len(sent)), block_count)
            ]
            sums, competing = map(np.concatenate, zip(*results, strict=True))
        else:
            sums, competing = model.sum_competing_words(sent, states, nodes, size, rng)
        particles = model.create_particles(
            sent.repeat(size), competing, states.repeat(size, axis=0)
        )
        if particles.blockage.size:  # the kernel also draws each particle's blockage
            model.run_kernel(sum_over_blockage, particles, rng, self.depth, c, nodes)
        return sums, particles

    def _sum_pairwise(
        self,
        sent: Integers,
        states: Floats,
        c: float,
        nodes: Floats,
        size: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Integers]:
        """Pair each word with those that follow it cyclically: half of them, if H is known."""
        word_count = 2**self.model.scheme.eta
        is_symmetric = self.model.link.perfect_csi
        count = word_count // 2 if is_symmetric else word_count - 1
        i = sent.repeat(count)
        j = ((sent[:, None] + 1 + np.arange(count)) % word_count).ravel()
        particles = Particles(i, j, states.repeat(count, axis=0), np.zeros((len(i), 0), np.int64))
        terms = self.model.run_kernel(sum_over_blockage, particles, rng, self.depth, c, nodes)
        terms = (terms * self.model.errors.count_errors(i, j)).reshape(-1, count)
        terms[:, -1 if is_symmetric else 0 :] /= 2  # these pairs are listed in both orders
        return terms.sum(axis=1), j[resample_systematically(terms, size, rng)[0]]


class TermTable(NamedTuple):
    """The rows of a sum at one SNR, from which particles are drawn."""

    terms: TermSum
    c: float
    cumulative_sums: Floats  # of the Z_k
    omitted: float

    def draw_samples(self, size: int, rng: np.random.Generator) -> list[WeightedSample]:
        draw_count = math.ceil(size / _PARTICLES_PER_DRAW)
        draw_size = size // draw_count
        total = self.cumulative_sums[-1]
        z = total / len(self.cumulative_sums)
        rows = np.searchsorted(self.cumulative_sums, np.sort(1 - rng.random(draw_count)) * total)
        i, j, states, blockage = self.terms.evaluate_rows(
            rows, self.c, np.array([self.c]), draw_size, rng
        )[1]
        is_swapped = (rng.random(len(i)) < 0.5) & self.terms.model.link.perfect_csi
        sent, competing = np.where(is_swapped, (j, i), (i, j))
        sample = WeightedSample(
            particles=Particles(sent, competing, states, blockage),
            weights=np.full(len(i), z / draw_size),
            draw_indices=np.arange(draw_count).repeat(draw_size),
            n=draw_count,
            max_sample=z * self.terms.model.max_pep_ratio,
            omitted=self.omitted,
        )
        return [sample]


class EnumerationSampler(ImportanceSampler):
    """Serves as many points in a round as have room for their tables."""

    def create_jobs(self, points: list[Point], round_index: int, runner: JobRunner) -> list[Job]:
        jobs = []
        for point in points[: max(1, _MAX_ROUND_ROWS // TermSum(self.model, 0).size)]:
            if point.number not in self.cache:
                self.cache[point.number] = self._build_table(point, runner)
            table = self.cache[point.number]
            draw_ns = table.terms.estimate_row_ns() / _PARTICLES_PER_DRAW
            for index, size in enumerate(self.compute_job_sizes(point, draw_ns)):
                draw = functools.partial(table.draw_samples, size)
                jobs.append(self.create_job(draw, [point], size, round_index, point.number, index))
        return jobs

    def _build_table(self, point: Point, runner: JobRunner) -> TermTable:
        terms = TermSum(self.model, point.depth)
        c = compute_chernoff_factor(point.snr_db)
        sums = terms.sum_all_rows(c, np.array([c]), runner, _TABLE_PROGRESS)
        omitted = terms.bound_omitted_terms(point.snr_db, self.estimator.sines)
        return TermTable(terms, c, sums.cumsum(), omitted)
