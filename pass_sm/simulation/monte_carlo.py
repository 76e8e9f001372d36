"""Plain Monte Carlo: count the errors of whole symbols, which all the SNR points share.

The symbols of a run are numbered, and the draws of each depend only on the seed and its number. So
every detector sees the same symbols, however the run is divided into jobs and whenever it stops.
"""

import abc
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.link import LinkBuffers, MonteCarloBuffers, count_errors, draw_symbols
from .._kernels.simd import LANES, allocate_tiles, create_stream
from .._utils.hashing import get_function_name
from .._utils.validation import Complexes, Floats, Integers, format_value
from ..channel.link import Link
from ..codebook.base import MAX_ETA, ErrorMetric, Scheme, get_nonzero_entries
from ..detector.complexity import count_detector
from ..detector.hard import check_detector, detect
from ..detector.observations import BLOCK_ENTRIES
from ..results.estimate import SampleStatistics
from .executor import Job, JobRunner
from .options import CustomDetector, Options
from .stopping import can_stop_early
from .sweep import Point, Sampler, split_into_jobs

# It takes the count of symbols and the number of the first, and returns statistics for each SNR.
type Measurement = Callable[[int, int], list[SampleStatistics]]

_PCG64_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # NumPy's distance between independent streams
_NO_EIGENVECTORS = np.empty((0, 0), complex)
_FIRST_BATCH_SIZE = 1024
_MAX_CUSTOM_BATCH = 4096  # keeps the temporary arrays of a user's NumPy detector in the cache


def estimate_symbol_ns(link: Link, detections: float = 1, is_compiled: bool = True) -> float:
    """Return the nominal time to draw one symbol and to detect it `detections` times.

    All detectors but the compiled ML search share one cost, and therefore the same job sizes.
    """
    scheme = link.scheme
    entry_count = link.n_r * scheme.n_t
    is_searchable = scheme.eta <= MAX_ETA
    operations = (
        count_detector(scheme, link.n_r, "ml").total if is_searchable else 100 * entry_count
    )
    return 50 + 4.5 * entry_count + detections * operations * (0.03 if is_compiled else 0.15)


class Batch(NamedTuple):
    """Symbols as arrays. The noises have unit variance."""

    sent: Integers
    h: Complexes  # as noiseless pilots would show it
    pilot_error: Complexes  # empty without pilots
    signal: Complexes
    noise: Complexes

    def add_noise(self, sigma: float, copy_h: bool = False) -> tuple[Complexes, Complexes]:
        """Return y, and H as the receiver knows it, for the noise amplitude `sigma`."""
        h = self.h
        if len(self.pilot_error):
            h = sigma * self.pilot_error
            h += self.h
        elif copy_h:
            h = h.copy()
        y = (sigma * self.noise.view(float)).view(complex)
        y += self.signal
        return y, h


def _get_sent_layout(scheme: Scheme, sent: Integers) -> tuple[layout.Layout, Integers]:
    """Return a layout that holds the sent words, and their indices in it."""
    if scheme.eta <= MAX_ETA:
        return scheme.kernel_layout, sent
    columns, values = get_nonzero_entries(scheme, np.resize(sent, 2 ** len(sent).bit_length()))
    sent_only = layout.build_layout(np.zeros((1, 1)), columns, np.ones(1, complex), values + 0j)
    return sent_only, np.arange(len(sent))


class SymbolSequence(NamedTuple):
    """The infinite sequence of symbols of one seed. A slice starts at a multiple of LANES."""

    link: Link
    seed: np.random.SeedSequence

    def iter_buffers(
        self, start: int, n: int, max_size: int
    ) -> Iterator[tuple[LinkBuffers, MonteCarloBuffers, Integers]]:
        """Yield the kernels' buffers and the sent words of `n` symbols, a block at a time."""
        scheme = self.link.scheme
        stop = start + n
        while start < stop:
            generator = np.random.PCG64(self.seed)
            rng = np.random.Generator(generator)
            key = create_stream(rng)
            word_generator = copy.copy(generator.advance(start))
            generator.advance(_PCG64_JUMP + 2 * start)  # three numbers for each earlier state
            size = stop - start if self.link.channel.is_drawn else min(max_size, stop - start)
            stats, states = self.link.draw_block(start, size, self.seed, rng)
            random_bits = word_generator.random_raw(len(states))
            sent = (random_bits >> np.uint64(64 - scheme.eta)).view(np.int64)
            eigenvectors = _NO_EIGENVECTORS
            if not stats.csi_error:  # ML decides the same without U, but that error depends on it
                eigenvectors = stats.rx_eigenvectors
                stats = stats._replace(rx_eigenvectors=_NO_EIGENVECTORS)
            sent_layout, indices = _get_sent_layout(scheme, sent)
            buffers = LinkBuffers.create(sent_layout, stats, states, indices, rng)
            yield buffers, MonteCarloBuffers.create(stats, key, start // LANES, eigenvectors), sent
            start += len(sent)

    def iter_batches(self, start: int, n: int, max_size: int = BLOCK_ENTRIES) -> Iterator[Batch]:
        n_r = self.link.n_r
        n_t = self.link.scheme.n_t
        max_size = min(max_size, LANES * math.ceil(BLOCK_ENTRIES / (LANES * n_r * n_t)))
        for buffers, counters, sent in self.iter_buffers(start, n, max_size):
            h = np.empty((len(sent), n_r, n_t), complex)
            signal_and_noise = np.empty((2, len(sent), n_r), complex)
            pilot_error = np.empty_like(h if buffers.stats.pilot_noise else h[:0])
            scratch = allocate_tiles(2, n_r, 2)
            draw_symbols(buffers, counters, scratch, h, pilot_error, signal_and_noise)
            yield Batch(sent, h, pilot_error, *signal_and_noise)


def run_custom_detector(
    detector: CustomDetector, eta: int, y: Complexes, h: Complexes, n0: float
) -> Integers:
    """Return the validated words of a user's detector, which may write into `y` and `h`."""
    result = detector(y, h, n0)
    try:
        words = np.asarray(result)
    except ValueError:  # ragged
        words = np.empty((), object)
    message = (
        f"detector {get_function_name(detector)} must return one word number for each row of y: "
        f"integers from 0 to {2**eta - 1}, of shape ({len(y)},). It returned"
    )
    if words.dtype.kind not in "biufc":
        raise TypeError(f"{message} {format_value(result)}")
    if words.shape != (len(y),):
        hint = ". If those are bits, return bits @ 2 ** np.arange(eta)[::-1]"
        raise ValueError(
            f"{message} shape {words.shape}{hint if words.shape[1:] == (eta,) else ''}"
        )
    if words.dtype.kind not in ("iub" if eta == 1 else "iu"):
        example = words[np.isfinite(words).argmin()]
        raise TypeError(f"{message} {words.dtype} values, such as {example}")
    unsigned = words.astype(np.int64, copy=False).view(np.uint64)  # a negative word becomes huge
    if unsigned.max() >= 2**eta:
        raise ValueError(f"{message} the word {words[unsigned.argmax()]}")
    return unsigned.view(np.int64)


def _has_nested_errors(link: Link, detector: str | CustomDetector, list_size: int | None) -> bool:
    """Return whether a symbol that is detected correctly is so at every higher SNR too.

    That holds for exact ML with the true H, whose decision regions are convex and contain Hx.
    """
    is_exact = detector in ("ml", "exhaustive", "pruned", "list") and list_size is None
    return is_exact and link.perfect_csi


def count_symbol_errors(
    symbols: SymbolSequence,
    snr_db: Floats,
    detector: str | CustomDetector,
    list_size: int | None,
    errors: ErrorMetric,
    n: int,
    start: int,
) -> list[SampleStatistics]:
    """Send `n` symbols, and detect each at all the SNRs, which ascend."""
    scheme = symbols.link.scheme
    sigmas = 10 ** (-snr_db / 20)
    sums = np.zeros((len(snr_db), 2))  # of the error counts, and of their squares
    if detector == "ml":
        for buffers, counters, sent in symbols.iter_buffers(start, n, n):
            count_errors(buffers, counters, len(sent), sigmas, errors, sums)
    else:
        has_nested_errors = _has_nested_errors(symbols.link, detector, list_size)
        for batch in symbols.iter_batches(start, n, _MAX_CUSTOM_BATCH if callable(detector) else n):
            for index, sigma in enumerate(sigmas):
                # A custom detector may write into H, which the later points still need.
                y, h = batch.add_noise(sigma, callable(detector) and index + 1 < len(sigmas))
                if callable(detector):
                    decided = run_custom_detector(detector, scheme.eta, y, h, float(sigma**2))
                else:
                    decided = detect(scheme, y, h, detector, list_size=list_size)
                counts = errors.count_errors(batch.sent, decided)
                sums[index] += counts.sum(), counts @ counts
                if has_nested_errors and np.array_equal(decided, batch.sent):
                    break
    return [
        SampleStatistics(
            symbols=n,
            n=n,
            total=total / errors.width,
            norm=math.sqrt(squares) / errors.width,
            max_total=n,
        )
        for total, squares in sums.tolist()
    ]


class MonteCarloSampler(Sampler):
    """Applies a measurement to the symbols of a sequence, in their order."""

    def __init__(self, link: Link, options: Options, *stream: int) -> None:
        super().__init__(options)
        self.link = link
        self.symbols = SymbolSequence(link, np.random.SeedSequence(options.seed, spawn_key=stream))

    @abc.abstractmethod
    def create_measurement(self, snr_db: Floats) -> tuple[Measurement, float]:
        """Return the measurement at these SNRs, and its nominal nanoseconds for each symbol."""

    def create_jobs(self, points: list[Point], round_index: int, runner: JobRunner) -> list[Job]:
        rule = self.stopping_rule
        if rule.rel_error is None and not rule.min_ber:
            return self.create_batch(points, rule.max_symbols)
        step = self.link.block_size
        # A point that stopped at `reduced_symbols` may continue. It then catches up with the rest.
        start, *stops = sorted({point.statistics.symbols for point in points})
        points = [point for point in points if point.statistics.symbols == start]
        sizes = (rule.compute_batch_size(p.statistics, step, _FIRST_BATCH_SIZE) for p in points)
        # Where each point costs a detection, a long round ends as soon as one point may finish.
        stops.append(start + (max(sizes) if start < self.reduced_symbols else min(sizes)))
        may_stop_early = any(can_stop_early(point.number, point.statistics) for point in points)
        if may_stop_early and start < self.reduced_symbols < stops[-1]:
            stops.append(step * math.ceil(self.reduced_symbols / step))
        return self.create_batch(points, min(stops) - start)

    def create_batch(self, points: list[Point], symbol_count: int) -> list[Job]:
        """Return jobs that measure the next `symbol_count` symbols at all the `points`."""
        measure, symbol_ns = self.create_measurement(np.array([point.snr_db for point in points]))
        start = max(point.statistics.symbols for point in points)
        symbol_count = min(symbol_count, self.options.max_symbols - start)
        sizes = split_into_jobs(symbol_count, symbol_ns, self.link.block_size)
        starts = itertools.accumulate(sizes, initial=start)
        numbers = [point.number for point in points]
        return [Job(functools.partial(measure, n, next(starts)), numbers, n) for n in sizes]


class ErrorCountingSampler(MonteCarloSampler):
    def __init__(self, link: Link, options: Options, stream: int = 0) -> None:
        super().__init__(link, options, stream)
        self.errors = ErrorMetric.from_scheme(link.scheme, options.errors)
        self.list_size = options.list_size
        if isinstance(options.detector, str):
            self.list_size = check_detector(
                "detector", link.scheme, link.n_r, options.detector, options.list_size
            )
        # With nested errors, a point with no errors is skipped, so its symbols cost nothing.
        if not _has_nested_errors(link, options.detector, self.list_size):
            self.reduced_symbols = max(self.stopping_rule.reduced_symbols, _FIRST_BATCH_SIZE)

    def create_measurement(self, snr_db: Floats) -> tuple[Measurement, float]:
        detector = self.options.detector
        is_ml = detector == "ml"
        # With the true H, ML skips the higher SNRs once a symbol is detected correctly.
        detections = min(len(snr_db), 3) if is_ml and self.link.perfect_csi else len(snr_db)
        measure = functools.partial(
            count_symbol_errors, self.symbols, snr_db, detector, self.list_size, self.errors
        )
        return measure, estimate_symbol_ns(self.link, detections, is_ml)

    def merge_results(self, point: Point, results: list[SampleStatistics]) -> Point:
        """Round the sums to whole error counts, so that they do not depend on the job sizes."""
        statistics = sum(results, point.statistics)
        width = self.errors.width
        total = round(statistics.total * width) / width
        norm = math.sqrt(round((statistics.norm * width) ** 2)) / width
        return point._replace(statistics=copy.replace(statistics, total=total, norm=norm))
