"""Every choice of method: the sampler that each SNR point starts with, and each later change.

1. Monte Carlo serves a link that importance sampling does not support, and an SNR past its limit.
2. With ``method="auto"``, a pilot run gives Monte Carlo the points whose errors are common.
3. The other points get enumeration if its sum is short, and otherwise the envelope.
4. After each round, a point leaves the envelope if its fallback is expected to be faster. That is
   enumeration if the channel has finitely many states, and otherwise tempering. Tempering needs
   the true H, so with an estimate of H the fallback is Monte Carlo, if ``method="auto"``.
5. Enumeration restarts with a deeper sum, and tempering with more particles, when they need to.
   Points that share their runs restart together, in `Sweep.apply_fallbacks`.

The choices depend only on the samples, so they are the same on every executor. They set the run
time, and not the validity of an estimate.
"""

import math

from ..channel.link import Link
from ..results.curve import IMPORTANCE, MONTE_CARLO
from .executor import JobRunner
from .importance_sampling import ErrorRateEstimator, Estimator, PairModel
from .importance_sampling.enumeration import MAX_TABLE_SIZE, EnumerationSampler, TermSum
from .importance_sampling.envelope import EnvelopeSampler, estimate_draw_ns
from .importance_sampling.tempering import (
    MAX_POPULATION,
    MIN_POPULATION,
    TemperingSampler,
    estimate_run_ns,
)
from .monte_carlo import ErrorCountingSampler, estimate_symbol_ns
from .options import Options
from .stopping import MIN_RATE, MIN_TEMPERING_RUNS
from .sweep import ENUMERATION, ENVELOPE, TEMPERING, Point, Selector, Sweep

DEPENDENT_ROWS = (
    "with csi_error and rx_correlation, each column of H needs one mean power at all the antennas"
)
_PILOT_ERRORS = 12  # that the pilot run expects at the break-even error rate
_PILOT_STREAM = 1  # of the seed, so that the pilot's symbols are not those of the run
_SMALL_BUDGET = 1024  # a max_symbols with which no other sampler would do better


def get_unsupported_reason(model: PairModel, options: Options) -> str | None:
    """Return why importance sampling is not valid for a link, or None if it is."""
    link = model.link
    if options.detector != "ml":
        return f"it needs detector='ml', got {options.detector_name!r}"
    if link.channel.is_drawn:
        return f"it needs the statistics of H, and {link.channel!r} gives only draws"
    if model.has_dependent_rows:
        return DEPENDENT_ROWS
    if not link.perfect_csi and model.states.listed is None and not model.states.stats.scatter:
        return "with an estimate of H and a random UE it needs scattering, so a finite k_db"
    if model.is_deterministic and not TermSum.from_model(model).can_enumerate():
        return (
            "without fading it must list every pair, and the limits are 2**22 for "
            "matrices × 2**eta and 2**30 for matrices × 4**eta"
        )
    return None


class ImportanceSelector(Selector):
    """Chooses among the three importance samplers: steps 3 to 5."""

    def __init__(
        self, estimator: Estimator, options: Options, short_ns: float = 2e7, node_count: int = 1
    ) -> None:
        """A sum at `node_count` nodes is short if its nominal time is below `short_ns`."""
        super().__init__(
            {
                ENUMERATION: EnumerationSampler(estimator, options),
                ENVELOPE: EnvelopeSampler(estimator, options),
                TEMPERING: TemperingSampler(estimator, options),
            }
        )
        self.estimator = estimator
        self.model = estimator.model
        self.options = options
        self.rel_error = options.rel_error or 0.05
        self.node_count = node_count
        self.full_sum = TermSum.from_model(self.model)
        is_short = self.full_sum.can_enumerate() and self._estimate_sum_ns(self.full_sum) < short_ns
        self.first_sampler = ENUMERATION if self.model.is_deterministic or is_short else ENVELOPE

    def start_point(self, point: Point) -> Point:
        return point.restart(self.first_sampler, depth=self.full_sum.depth)

    def select_fallback(self, point: Point, is_finished: bool) -> Point:
        statistics = point.statistics
        if point.sampler == TEMPERING and self._needs_more_particles(point):
            return point.restart(TEMPERING, population=4 * point.population)
        if point.sampler == ENUMERATION and (statistics.omitted or not is_finished):
            depth = self.select_sum(point.snr_db, statistics.mean).depth
            return point.restart(ENUMERATION, depth=depth) if depth > point.depth else point
        if point.sampler == ENVELOPE and not is_finished and self._is_fallback_faster(point):
            if self.full_sum.size:  # a first sum with no blockage then sets the depth
                return point.restart(ENUMERATION)
            if not self.model.link.perfect_csi:
                return point.restart(MONTE_CARLO)
            return point.restart(TEMPERING, population=MIN_POPULATION)
        return point

    def _is_fallback_faster(self, point: Point) -> bool:
        fallback_ns = self._estimate_fallback_ns(point)
        if math.isinf(fallback_ns):
            return False
        statistics = point.statistics
        required_symbols = statistics.symbols * statistics.compute_required_growth(self.rel_error)
        # The first draws mostly fall short of the mean, and so overstate the time that is left.
        confidence = min(30 * statistics.symbols * self._particle_ns / fallback_ns, 1)
        is_slower = required_symbols * self._particle_ns * confidence > fallback_ns
        return is_slower or required_symbols > 4 * self.options.max_symbols > 4 * _SMALL_BUDGET

    def _estimate_fallback_ns(self, point: Point) -> float:
        """Return the fallback's nominal time for `point`, or infinity if it is of no use."""
        statistics = point.statistics
        if self.full_sum.size:
            sum_ns = self._estimate_sum_ns(self.select_sum(point.snr_db, statistics.mean))
            is_feasible = self.full_sum.size <= MAX_TABLE_SIZE and sum_ns <= self._budget_ns
            return sum_ns if is_feasible else math.inf
        if not self.model.link.perfect_csi:
            if MONTE_CARLO not in self.samplers or self.options.method == IMPORTANCE:
                return math.inf
            symbol_count = 1 / self.rel_error**2 / max(statistics.mean, MIN_RATE)
            return min(symbol_count * estimate_symbol_ns(self.model.link), self._budget_ns)
        run_count = max(MIN_TEMPERING_RUNS, 0.2 / self.rel_error**2)
        tempering_ns = estimate_run_ns(self.model, point.snr_db, MIN_POPULATION) * run_count
        # Only the envelope can end a point as an upper limit, so it keeps one that it soon will.
        min_ber = self.options.min_ber or 0.0
        limit_ns = statistics.upper_limit * statistics.symbols * estimate_draw_ns(self.model)
        is_near_limit = statistics.mean < min_ber and limit_ns < 10 * tempering_ns * min_ber
        return math.inf if is_near_limit else tempering_ns

    def select_sum(self, snr_db: float, rate: float) -> TermSum:
        """Return the shallowest affordable sum that omits at most a tenth of `rel_error`."""
        tolerance = self.rel_error * rate / 10
        terms = TermSum(self.model, 0)
        while terms.depth < self.full_sum.depth:
            deeper = TermSum(self.model, terms.depth + 1)
            is_accurate = terms.bound_omitted_terms(snr_db, self.estimator.sines) <= tolerance
            if is_accurate or self._estimate_sum_ns(deeper) > self._budget_ns:
                break
            terms = deeper
        return terms

    def _needs_more_particles(self, point: Point) -> bool:
        # Runs that differ this much are missing causes of errors. Only the first are judged:
        # dropping later ones would drop just those that had found a rare cause.
        statistics = point.statistics
        is_first_round = statistics.total > 0 and statistics.n <= MIN_TEMPERING_RUNS
        is_uneven = is_first_round and statistics.effective_sample_size < statistics.n / 2
        max_population = min(MAX_POPULATION, self.options.max_symbols / MIN_TEMPERING_RUNS)
        is_unreliable = is_uneven or statistics.has_inconsistent_halves
        return is_unreliable and point.population < max_population

    def _estimate_sum_ns(self, terms: TermSum) -> float:
        return terms.size * terms.estimate_row_ns(self.node_count)

    @property
    def _particle_ns(self) -> float:
        return estimate_draw_ns(self.model) + self.estimator.particle_ns

    @property
    def _budget_ns(self) -> float:
        """The nominal time that the envelope may spend on one point."""
        return self._particle_ns * self.options.max_symbols


class ErrorRateSelector(ImportanceSelector):
    """Chooses between Monte Carlo and importance sampling first: steps 1 and 2."""

    def __init__(
        self, model: PairModel, options: Options, counting: ErrorCountingSampler, use_pilot: bool
    ) -> None:
        super().__init__(ErrorRateEstimator(model), options)
        self.samplers[MONTE_CARLO] = counting
        self.use_pilot = use_pilot

    def select_samplers(self, sweep: Sweep, runner: JobRunner) -> None:
        candidates = [point for point in sweep.points if point.snr_db <= self.model.max_snr_db]
        if self.use_pilot and candidates:
            candidates = self._run_pilot(sweep.link, candidates, runner)
            sweep.round_index += 1
        for point in candidates:
            sweep.points[point.number] = self.start_point(point)

    def _run_pilot(self, link: Link, points: list[Point], runner: JobRunner) -> list[Point]:
        """Count errors in one short round, and return the points at which they are rare."""
        # The fraction of wrong symbols below which importance sampling is usually faster.
        break_even = 1 / (70 + 1e5 / self.estimator.particle_ns)
        pilot = ErrorCountingSampler(link, self.options, _PILOT_STREAM)
        job_results = runner.run_jobs(pilot.create_batch(points, round(_PILOT_ERRORS / break_even)))
        rare_points = []
        for point, results in zip(points, zip(*job_results, strict=True), strict=True):
            statistics = sum(results, point.statistics)
            if statistics.effective_sample_size <= break_even * statistics.n:
                rare_points.append(point)
        return rare_points


def create_selector(
    counting: ErrorCountingSampler, max_snr_db: float, options: Options, is_rare: bool
) -> Selector:
    """Return the selector for `simulate`. If errors are known to be rare, no pilot is run."""
    model = PairModel(counting.link, counting.errors)
    if options.method == MONTE_CARLO:
        return Selector({MONTE_CARLO: counting})
    reason = get_unsupported_reason(model, options)
    if options.method == IMPORTANCE and (reason or max_snr_db > model.max_snr_db):
        reason = reason or f"snr_db must be at most {model.max_snr_db:.0f}, because of rounding"
        raise ValueError(
            f"method='importance' is not valid here: {reason}; use 'auto', which counts"
        )
    if reason:
        return Selector({MONTE_CARLO: counting})
    return ErrorRateSelector(model, options, counting, options.method == "auto" and not is_rare)
