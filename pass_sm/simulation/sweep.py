"""The state of one curve: its SNR points, and the samplers that add samples to them.

A round of jobs depends only on the points before it, and a job only on its seed. So neither the
executor nor the timing ever changes a number.
"""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.hashing import is_built_in
from .._utils.validation import check_snr
from ..channel.link import Link
from ..codebook.base import BITS, check_errors
from ..results.curve import IMPORTANCE, MONTE_CARLO, Curve
from ..results.estimate import SampleStatistics
from .executor import Job, JobRunner
from .options import Options
from .stopping import MIN_RATE, can_stop_early

ENUMERATION, ENVELOPE, TEMPERING = "enumeration", "envelope", "tempering"
_MAX_JOBS = 64  # among which a round's symbols are divided
_MIN_JOB_NS = 4e6  # long enough to hide a job's overhead
_MAX_JOB_NS = 1e8  # short enough to cancel or to lose
_MIN_JOB_SYMBOLS = 256
_MAX_JOB_SYMBOLS = 2**18  # bounds a job's memory


class Point(NamedTuple):
    """The state of one SNR point. It is plain data, which a checkpoint saves."""

    number: int  # its index among the distinct SNRs, which ascend
    snr_db: float
    sampler: str = MONTE_CARLO
    depth: int = 0  # for enumeration: the most blocked pinches that its sum covers
    population: int = 0  # for tempering: the particles of each run
    statistics: SampleStatistics = SampleStatistics()

    def restart(self, sampler: str, *, depth: int = 0, population: int = 0) -> Self:
        """Assign the point to `sampler`, and drop its samples, which would bias that choice."""
        return type(self)(self.number, self.snr_db, sampler, depth, population)


class PointEstimate(NamedTuple):
    """One point of a `Curve`."""

    ber: float
    stderr: float
    is_limit: bool = False
    is_tempered: bool = False
    is_unconfirmed: bool = False

    @classmethod
    def from_upper_limit(cls, rate: float) -> Self:
        limit = max(rate, MIN_RATE)
        return cls(limit, limit, is_limit=True)


class Sampler(abc.ABC):
    """A method that adds samples to SNR points, and estimates a rate from them."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.stopping_rule = options.stopping_rule
        self.reduced_symbols = math.inf  # at which a point with no errors may stop: see `stopping`
        self.cache: dict[int, Any] = {}  # by point number, while this sampler serves the point

    @abc.abstractmethod
    def create_jobs(self, points: list[Point], round_index: int, runner: JobRunner) -> list[Job]:
        """Return one round's jobs for some or all of the unfinished `points`."""

    def merge_results(self, point: Point, results: list[SampleStatistics]) -> Point:
        return point._replace(statistics=sum(results, point.statistics))

    def estimate_rate(self, point: Point) -> PointEstimate:
        statistics = point.statistics
        is_below_min_ber = statistics.upper_limit < self.stopping_rule.min_ber
        is_imprecise = self.stopping_rule.compute_required_growth(statistics) > 1
        if not statistics.n or statistics.mean < MIN_RATE or (is_below_min_ber and is_imprecise):
            return PointEstimate.from_upper_limit(statistics.upper_limit)
        return PointEstimate(statistics.mean, statistics.mean * statistics.rel_error)


def split_into_jobs(symbol_count: int, symbol_ns: float, step: int) -> list[int]:
    """Return the symbols of each job in a round. All but the last are multiples of `step`.

    `symbol_ns` is a nominal cost from a formula, since a measured time would not be reproducible.
    """
    min_size = min(_MIN_JOB_NS / symbol_ns, _MAX_JOB_SYMBOLS)
    max_size = min(_MAX_JOB_NS / symbol_ns, _MAX_JOB_SYMBOLS)
    # An even number of jobs keeps two cores busy to the end of the round.
    job_count = min(2 * round(symbol_count / min_size / 2), _MAX_JOBS) or 1
    size = step * math.ceil(min(max(symbol_count / job_count, _MIN_JOB_SYMBOLS), max_size) / step)
    return [min(size, symbol_count - start) for start in range(0, symbol_count, size)[:_MAX_JOBS]]


class Selector:
    """Decides which of its samplers serves each point. This base class keeps the first choice."""

    def __init__(self, samplers: Mapping[str, Sampler]) -> None:
        self.samplers = dict(samplers)

    def select_samplers(self, sweep: Sweep, runner: JobRunner) -> None:
        """Assign a sampler to each point, before the first round."""

    def select_fallback(self, point: Point, is_finished: bool) -> Point:
        """Return `point` after a round, or restart it in a way that is expected to be faster."""
        return point


class Sweep:
    """One curve that is being computed."""

    def __init__(
        self, link: Link, snr_db: ArrayLike, options: Options, selector: Selector, **settings: Any
    ) -> None:
        self.link = link
        self.options = options
        self.selector = selector
        self.samplers = selector.samplers
        self.stopping_rule = options.stopping_rule
        self.snr_db = check_snr(snr_db)
        distinct_snrs, self.point_order = np.unique(self.snr_db, return_inverse=True)
        self.points = [Point(*point) for point in enumerate(distinct_snrs.tolist())]
        self.round_index = 0

        self.settings: dict[str, Any] = {
            "rel_error": options.rel_error,
            "max_symbols": options.max_symbols,
        }
        if options.min_ber is not None:
            self.settings["min_ber"] = options.min_ber
        errors = check_errors(link.scheme, options.errors)
        self.settings |= settings if errors == BITS else {"errors": errors} | settings

        parts = link.scheme, link.channel
        self.user_code: dict[str, object] = {
            repr(part): part
            for part in parts
            if not is_built_in(part) or getattr(part, "is_drawn", False)
        }
        if callable(options.detector):
            self.user_code[f"detector {options.detector_name}"] = options.detector

    def get_completed_fraction(self, point: Point) -> float:
        if point.sampler not in self.samplers:
            return 1.0  # the union bound computes this point without sampling
        statistics = point.statistics
        if statistics.symbols >= self.samplers[point.sampler].reduced_symbols:
            adjacent = self.points[point.number - 1 : point.number + 2]
            if can_stop_early(point.number, statistics, (other.statistics for other in adjacent)):
                return 1.0
        return self.stopping_rule.get_completed_fraction(statistics, point.sampler == TEMPERING)

    def list_pending_points(self) -> list[Point]:
        return [point for point in self.points if self.get_completed_fraction(point) < 1]

    def estimate_progress(self) -> float:
        """Return the completed fraction of the curve, for the progress bar."""
        fractions = np.array([self.get_completed_fraction(point) for point in self.points])
        # Enumeration serves its points in turn. The others advance together, at the slowest's pace.
        is_enumerated = np.array([point.sampler == ENUMERATION for point in self.points])
        if is_enumerated.any():
            fractions[is_enumerated] = fractions[is_enumerated].mean()
        return float(fractions.min(initial=1))

    def create_jobs(self, points: list[Point], runner: JobRunner) -> list[Job]:
        jobs = []
        names = dict.fromkeys(point.sampler for point in points)
        if ENVELOPE in names:  # its points may yet fall back to tempering, and share those runs
            names.pop(TEMPERING, None)
        for name in names:
            assigned = [point for point in points if point.sampler == name]
            jobs += self.samplers[name].create_jobs(assigned, self.round_index, runner)
        return jobs

    def merge_results(self, jobs: Sequence[Job], job_results: Sequence[Any]) -> list[Point]:
        """Add the jobs' results to their points, and return those points."""
        results: dict[int, list[SampleStatistics]] = {}
        for job, statistics in zip(jobs, job_results, strict=True):
            for number, result in zip(job.point_indices, statistics, strict=True):
                results.setdefault(number, []).append(result)
        for number in results:
            point = self.points[number]
            self.points[number] = self.samplers[point.sampler].merge_results(point, results[number])
        return [self.points[number] for number in results]

    def apply_fallbacks(self, points: list[Point]) -> None:
        for point in points:
            is_finished = self.get_completed_fraction(point) == 1
            self.points[point.number] = self.selector.select_fallback(point, is_finished)
            if is_finished or self.points[point.number] is not point:
                self.samplers[point.sampler].cache.pop(point.number, None)
        # With no scattering the points share their early stages, so all need what one needs.
        population = max(point.population for point in self.points)
        for point in self.list_pending_points():
            if 0 < point.population < population and not self.link.statistics.scatter:
                self.points[point.number] = point.restart(TEMPERING, population=population)

    def estimate_rate(self, point: Point) -> PointEstimate:
        return self.samplers[point.sampler].estimate_rate(point)

    def to_curve(self, estimates: Sequence[PointEstimate] = (), method: str = "") -> Curve:
        """Return the curve so far. `estimates` and `method` replace those of the samplers."""
        estimates = estimates or [self.estimate_rate(point) for point in self.points]
        columns = np.array(estimates)[self.point_order].T
        points = [self.points[number] for number in self.point_order]
        methods = [MONTE_CARLO if p.sampler == MONTE_CARLO else IMPORTANCE for p in points]
        return Curve(
            scheme=self.link.scheme,
            channel=self.link.channel,
            snr_db=self.snr_db,
            ber=columns[0],
            stderr=columns[1],
            upper_limit=columns[2],
            symbols=np.array([point.statistics.symbols for point in points]),
            method=np.array([method] * len(points) if method else methods),
            seed=self.options.seed,
            settings=dict(self.settings),
            tempered=columns[3],
            _unconfirmed=columns[4],
            _link=self.link,
        )
