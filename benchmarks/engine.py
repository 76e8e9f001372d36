"""What the engine adds to a user's detector, what correlation costs, and counting at large η.

Times are processor seconds on one thread.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

import pass_sm as ps
from pass_sm import plain

from .tools import ONE_CORE, RAYLEIGH, ROOM, Rows, format_ratio, format_two_digits, measure_process


def measure_cpu_time(
    scheme: ps.Scheme, channel: ps.Channel, snr_db: Any, n: int, **options: Any
) -> float:
    start = time.process_time()
    ps.simulate(scheme, channel, snr_db, 0, None, n, "monte-carlo", ONE_CORE, **options)
    return time.process_time() - start


def find_nearest_word(scheme: ps.Scheme, x: np.ndarray) -> np.ndarray:
    words = scheme.codebook
    return (2 * (x @ words.conj().T).real - (abs(words) ** 2).sum(axis=1)).argmax(axis=1)


def detect_matched_filter(scheme: ps.Scheme, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
    return find_nearest_word(
        scheme, np.einsum("nrt,nr->nt", h.conj(), y) / (abs(h) ** 2).sum(axis=1)
    )


def detect_mmse(scheme: ps.Scheme, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
    adjoint = h.conj().swapaxes(1, 2)
    gram = h @ adjoint + scheme.n_t * n0 * np.eye(h.shape[1])
    return find_nearest_word(scheme, (adjoint @ np.linalg.solve(gram, y[..., None]))[..., 0])


def detect_exhaustive(scheme: ps.Scheme, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
    return plain.detect_ml(y, h, scheme.codebook)


def measure_overhead(
    detector: Callable[..., np.ndarray], scheme: ps.Scheme, channel: ps.Channel, points: int
) -> tuple[float, float]:
    """Return the detector's microseconds for each vector, and all other time relative to that."""
    detector_times = []

    def timed_detector(y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
        start = time.thread_time()
        words = detector(scheme, y, h, n0)
        detector_times.append(time.thread_time() - start)
        return words

    snr_db = np.arange(points) - channel.mean_gain_db(scheme)
    run = partial(measure_cpu_time, scheme, channel, snr_db, detector=timed_detector)
    run(16)
    symbols = round(2 * 4096 / run(4096))
    detector_times.clear()
    seconds = run(symbols)
    return 1e6 * sum(detector_times) / (symbols * points), seconds / sum(detector_times) - 1


def measure_custom_detector() -> Rows:
    yield "Link", "NumPy detector", "Its time a vector", "The engine adds, 1 SNR", "8 SNRs"
    for scheme, channel in (ps.SM(1, 4, 4), RAYLEIGH), (ps.QSM(4, 8, 4), ROOM):
        for detector in (detect_exhaustive, detect_mmse, detect_matched_filter):
            _, point_overhead = measure_overhead(detector, scheme, channel, 1)
            microseconds, sweep_overhead = measure_overhead(detector, scheme, channel, 8)
            link = f"{scheme.legend_name}, {type(channel).__name__}"
            yield (
                link,
                detector.__name__,
                f"{format_two_digits(microseconds)} µs",
                f"{point_overhead:.0%}",
                f"{sweep_overhead:.0%}",
            )


def measure_rician() -> Rows:
    yield "Scheme", "N_r", "Rayleigh, a symbol", "Rician", "ρ at both ends", "A grid", "Any matrix"
    rng = np.random.default_rng(0)
    for n_t, n_r in (4, 4), (32, 4), (32, 64), (128, 4), (256, 4), (1024, 4):
        scheme = ps.SM(1, n_t, 4)
        factor = plain.gaussian(rng, 2 * n_t, n_t)
        grid = np.kron(*(scipy.linalg.toeplitz(0.7 ** np.arange(n)) for n in (2, n_t // 2)))
        channels = [ps.Rayleigh(n_r), ps.Rician(n_r, 5)] + [
            ps.Rician(n_r, 5, None, tx, 0.5)
            for tx in (0.7, grid, factor.conj().T @ factor / n_t / 2)
        ]
        n = 2**24 // (n_t * n_r)
        base, *others = (min(measure_cpu_time(scheme, c, 0, n) for _ in range(3)) for c in channels)
        ratios = (format_ratio(seconds / base) for seconds in others)
        yield scheme.legend_name, n_r, f"{format_two_digits(1e6 * base / n)} µs", *ratios


def measure_large_eta() -> Rows:
    yield "Scheme", "η", "Detector", "200 symbols at 30 dB, N_r = 8", "Peak memory"
    null_detector = "lambda y, h, n0: [0] * len(y)"  # leaves the engine's own time
    for scheme, detector in [
        ("QSM(4, 256, 16)", "'pruned'"),
        ("QSM(16, 256, 16)", "'pruned'"),
        ("QSM(2, 4096, 4)", "'pruned'"),
        ("QSM(16, 256, 16)", null_detector),
        ("GSM(1, 64, 1, 8, 4)", null_detector),
        ("GSM(1, 64, 1, 32, 4)", null_detector),
    ]:
        run = f"ps.simulate(ps.{scheme}, ps.Rayleigh(8), 30, 0, None, {{}}, detector={detector})\n"
        code = f"{run.format(16)}t = time.process_time()\n{run.format(200)}"
        cost = measure_process(f"{code}print(time.process_time() - t)", NUMBA_NUM_THREADS="1")
        name = "pruned" if detector != null_detector else "one that does nothing"
        yield scheme, eval(f"ps.{scheme}.eta"), name, *cost
