"""Whole curves that run past the countable errors, or whose points are tempered.

It uses public names only, so ``--against`` can run it on an earlier commit. Times are processor
seconds on one thread.
"""

import time
import warnings
from typing import Any

import numpy as np

import pass_sm as ps

from .tools import ONE_CORE, RAYLEIGH, ROOM, Rows, Seconds

_SM = ps.SM(1, 4, 4)
_QSM = ps.QSM(4, 8, 4)


def detect_nearest(y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
    """The README's detector."""
    return (abs(y[:, :, None] - h @ _SM.codebook.T) ** 2).sum(axis=1).argmin(axis=1)


def _measure_curve(
    scheme: ps.Scheme, channel: ps.Channel, snr_db: range, seed_count: int = 1, **options: Any
) -> tuple[Seconds, int, int]:
    """Return the mean time of the seeds, and their total of converged points and of limits."""
    warm_up: dict[str, Any] = options | {"max_symbols": 1100}
    with warnings.catch_warnings(action="ignore", category=ps.PrecisionWarning):
        ps.simulate(scheme, channel, snr_db[-1], **warm_up)  # it compiles
        start = time.process_time()
        curves = [
            ps.simulate(scheme, channel, snr_db, seed, executor=ONE_CORE, **options)
            for seed in range(seed_count)
        ]
    seconds = Seconds((time.process_time() - start) / seed_count)
    converged_count = sum(int(curve.converged.sum()) for curve in curves)
    return seconds, converged_count, sum(int(curve.upper_limit.sum()) for curve in curves)


def measure_long_sweeps() -> Rows:
    yield "Curve", "Time", "Converged", "Limits"
    yield (
        "The README's detector, 0 to 40 dB",
        *_measure_curve(_SM, RAYLEIGH, range(0, 41, 2), detector=detect_nearest),
    )
    yield (
        "2D-QSM, pruned, 70 to 110 dB, max_symbols=10**6",
        *_measure_curve(_QSM, ROOM, range(70, 111, 2), detector="pruned", max_symbols=10**6),
    )
    room = ps.Room(k_db=np.inf, follow=True, pinch_spacing=0.03)
    # Tempering's number of runs varies widely with the seed.
    for name, snr_db in ("113 to 131", range(113, 132, 2)), ("131", range(131, 132)):
        yield (
            f"SM (2, 8, 16), K = ∞, following pinches, {name} dB, rel_error=0.1, three seeds",
            *_measure_curve(ps.SM(2, 8, 16), room, snr_db, 3, rel_error=0.1),
        )
