"""The paper's union bound on the BER of ML detection.

    P_b ≤ 1 / (η·2^η) · Σ_i Σ_j e_ij · PEP_ij
    PEP_ij ≈ 1 / (2·N_gc) · Σ_m M_ij(-c_m)
    c_m = E_s / (4·N_0·sin²θ_m),   θ_m = (2m - 1)·π / (4·N_gc)

Words i and j differ in e_ij bits. The entries of H are independent, so those of H(x_i - x_j) are
CN(μ_r, v_r), and the paper's determinant and inverse come down to a product over the antennas:

    M_ij(-c) = Π_r exp(-c·|μ_r|² / (1 + c·v_r)) / (1 + c·v_r)

That holds for one position of the UE, so a random UE means an average over positions. With
an estimate of H, `_kernels.pairs` gives the MGF and the PEP, of which these are the limit.

`compute_log_mgf` and `compute_pep` are the last two formulas. The 4^η pairs are too many for NumPy,
so a sum over all of them runs in `_kernels.pairs`. Otherwise `simulation.importance_sampling` draws
the pairs for `compute_pep`. `plain.union_bound` is the whole in a dozen lines.
"""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._kernels.particles import sum_over_blockage
from ._utils.validation import Floats, check_integer
from .channel import Channel
from .channel.link import Link, bind_channel
from .codebook import Scheme
from .codebook.base import BITS, ErrorMetric, ErrorSpec
from .results.curve import MONTE_CARLO, UNION_BOUND, Curve
from .results.diagnostics import warn_if_imprecise
from .results.estimate import SampleStatistics
from .simulation.executor import JobRunner, open_session
from .simulation.importance_sampling import (
    Estimator,
    PairModel,
    WeightedSample,
    compute_chernoff_factor,
)
from .simulation.importance_sampling.enumeration import TermSum
from .simulation.options import MAX_SYMBOLS, Options
from .simulation.selection import DEPENDENT_ROWS, ImportanceSelector
from .simulation.simulate import run_sweeps
from .simulation.stopping import MIN_RATE
from .simulation.sweep import ENUMERATION, Point, PointEstimate, Sweep

_MAX_BLOCKAGE_SUM_NS = 1e9  # nominal: a longer sum over blockage is sampled first


def compute_log_mgf(c: Any, mu2: Floats, v: Floats) -> Floats:
    """Return ln M_ij(-c), the paper's (18), from |μ_r|² and v_r, with the antennas on axis 0."""
    return -(c * mu2 / (1 + c * v) + np.log1p(c * v)).sum(axis=0)


def compute_pep(c: float, mu2: Floats, v: Floats, sines: Floats, log_scale: Any = 0.0) -> Floats:
    """Return PEP_ij, the paper's (16), from c = E_s / 4N_0 and the sin²θ_m.

    It is divided by exp(log_scale), so that a tiny one need not underflow.
    """
    mgfs = (np.exp(compute_log_mgf(c / sine, mu2, v) - log_scale) for sine in sines)
    return sum(mgfs, np.zeros(())) / (2 * len(sines))


def union_bound(
    scheme: Scheme,
    channel: Channel,
    snr_db: ArrayLike,
    *,
    n_gc: int = 20,
    errors: ErrorSpec = BITS,
    seed: int = 0,
    rel_error: float | None = 0.02,
    max_symbols: int = MAX_SYMBOLS,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Curve:
    """Compute the Gauss-Chebyshev union bound, ``Σ_i Σ_j e_ij · PEP_ij / (η · 2**η)``.

    It is exact, with a standard error of 0, for measured matrices, and up to η = 15 for a
    fixed UE, Rayleigh or Rician fading. With blockage and a fixed UE, it is exact where the sum
    takes about a second or less. Otherwise it is sampled without bias, or summed with a bound
    on the rest as its error. It is not clipped, so it exceeds 1 at low SNR.

    Args:
        scheme: Any scheme up to η = 20.
        channel: Any but a `Drawn` one. With `csi_error` or `pilot_energy`, it bounds the search
            with the estimate of H, and so shows any error floor.
        snr_db: Transmit E_s/N_0, one value or many.
        n_gc: Quadrature nodes, N_gc.
        errors: The rate to bound, as for `simulate`.
        seed: Of the sampling, if there is any.
        rel_error: Sample each point until its standard error is this fraction of it.
        max_symbols: The most pairs of words to integrate for a sampled point. If that is too few
            for `rel_error`, there is a `PrecisionWarning`.
        executor: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        A `Curve` whose `ber` is the bound.

    >>> from pass_sm import QSM, Room
    >>> print(f"{union_bound(QSM(4, 8, 4), Room(ue=(7, 12, 0.5)), 85).ber[0]:.6e}")
    2.632904e-05
    """
    options = Options(
        seed=seed,
        rel_error=rel_error,
        max_symbols=max_symbols,
        errors=errors,
        executor=executor,
        progress=progress,
    )
    curves = compute_bound_curves([bind_channel(scheme, channel)], snr_db, options, n_gc)
    warn_if_imprecise(curves)
    return curves[0]


def compute_bound_curves(
    links: Sequence[Link], snr_db: ArrayLike, options: Options, n_gc: int = 20
) -> list[Curve]:
    bounds = [_BoundComputation(link, snr_db, options, n_gc) for link in links]
    run_sweeps([bound.sweep for bound in bounds], options)
    return [bound.compute_curve() for bound in bounds]


def compute_shared_bound(simulation: Sweep) -> Curve:
    """Return the bound for a finished simulation.

    Where it would be sampled, it reuses the draws of importance sampling. There it costs nothing,
    and cannot fall below the simulated rate.
    """
    options = copy.replace(simulation.options, min_ber=None, progress=False)
    bound = _BoundComputation(simulation.link, simulation.snr_db, options)
    for point in simulation.points:
        if point.sampler != MONTE_CARLO and bound.selector.first_sampler != ENUMERATION:
            sums = point.statistics
            statistics = copy.replace(sums, total=sums.bound_total, norm=sums.bound_norm)
            shared_point = point._replace(statistics=statistics)
            bound.estimates[point.number] = simulation.estimate_rate(shared_point)
            bound.sweep.points[point.number] = shared_point._replace(sampler="shared")
    run_sweeps([bound.sweep], options)
    return bound.compute_curve()


class _BoundEstimator(Estimator):
    def __init__(self, model: PairModel, n_gc: int) -> None:
        self.model = model
        self.sines = np.sin((np.arange(n_gc) + 0.5) * np.pi / (2 * n_gc)) ** 2
        self.particle_ns = model.particle_ns + n_gc * (2 + model.link.n_r / 4)

    def evaluate(
        self, sample: WeightedSample, c: float, rng: np.random.Generator
    ) -> SampleStatistics:
        if not self.model.link.perfect_csi:
            pep_sum, chernoff_bound = (
                self.model.run_kernel(
                    sum_over_blockage, copy.deepcopy(sample.particles), rng, 0, c, nodes
                )[0]
                for nodes in (c / self.sines, np.array([c]))
            )
            ratios = pep_sum / (2 * len(self.sines)) / np.maximum(chernoff_bound, 1e-300)
            return sample.compute_statistics(ratios)
        mu2, v = self.model.compute_moments(sample.particles, rng)
        log_mgf = compute_log_mgf(c, mu2, v)  # which a particle's weight already holds
        return sample.compute_statistics(compute_pep(c, mu2, v, self.sines, log_mgf))


class _BoundComputation:
    """One curve of the bound. `sweep` samples some points, and `compute_curve` sums the others."""

    def __init__(self, link: Link, snr_db: ArrayLike, options: Options, n_gc: int = 20) -> None:
        n_gc = check_integer("n_gc", n_gc, 1, 10_000)
        model = PairModel(link, ErrorMetric.from_scheme(link.scheme, options.errors))
        link.require_statistics("union_bound", "use simulate, which counts its errors")
        if model.has_dependent_rows:
            raise ValueError(
                f"union_bound cannot serve {link.channel!r}: {DEPENDENT_ROWS}; use simulate"
            )
        if model.is_deterministic and not TermSum.from_model(model).can_enumerate(2**28, 2**38):
            raise ValueError(
                f"union_bound must list every pair of {link.scheme!r} in {link.channel!r}, which "
                "never fades, and there are too many: the limits are 2**28 for matrices × 2**eta "
                "and 2**38 for matrices × 4**eta; use fewer matrices, or simulate"
            )
        short_ns = _MAX_BLOCKAGE_SUM_NS if model.states.stats.blockage else math.inf
        self.selector = ImportanceSelector(_BoundEstimator(model, n_gc), options, short_ns, n_gc)
        del self.selector.samplers[ENUMERATION]  # the terms are the bound, so none is drawn
        self.sweep = Sweep(link, snr_db, options, self.selector, n_gc=n_gc)
        self.sweep.points = [self.selector.start_point(point) for point in self.sweep.points]
        self.estimates: dict[int, PointEstimate] = {}  # of the points that `sweep` does not sample

    def compute_curve(self) -> Curve:
        sweep = self.sweep
        points = [point for point in sweep.points if point.sampler == ENUMERATION]
        with open_session(sweep.options.executor, sweep.options.progress) as session:
            runner = JobRunner(session, sweep.user_code, len(points), 1)
            for count, point in enumerate(points, 1):
                self.estimates[point.number] = self._sum_terms(point, runner)
                runner.report_progress(count / len(points))
        estimates = [self.estimates.get(p.number) or sweep.estimate_rate(p) for p in sweep.points]
        return sweep.to_curve(estimates, UNION_BOUND)

    def _sum_terms(self, point: Point, runner: JobRunner) -> PointEstimate:
        """Sum every term, and again over deeper blockage if the sum omits too much."""
        terms = TermSum(self.selector.model, point.depth)
        sines = self.selector.estimator.sines
        c = compute_chernoff_factor(point.snr_db)
        rate = terms.sum_all_rows(c, c / sines, runner, 1).mean() / (2 * len(sines))
        omitted = terms.bound_omitted_terms(point.snr_db, sines)
        depth = self.selector.select_sum(point.snr_db, rate).depth if omitted else 0
        if depth > point.depth:
            return self._sum_terms(point._replace(depth=depth), runner)
        self.sweep.points[point.number] = point._replace(statistics=SampleStatistics(terms.size))
        if rate < max(MIN_RATE, 2 * omitted):
            return PointEstimate.from_upper_limit(rate + omitted)
        return PointEstimate(rate, omitted)
