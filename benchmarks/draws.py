"""Monte Carlo against its lower bound, the time to draw its Gaussian numbers."""

from functools import partial

import numba
import numpy as np

from pass_sm._kernels.simd import allocate_tiles, create_stream, draw_normal, store

from .speed import LINKS, find_sweep_snrs, measure_counting_rate
from .tools import ONE_CORE, Rows, format_ratio, measure_time

_REPEATS = 2000


@numba.njit
def _draw_normals(stream: np.ndarray, out: np.ndarray) -> None:
    for _ in range(_REPEATS):
        for k in range(len(out)):
            store(draw_normal(stream), out, k)


def compare_with_random_draws() -> Rows:
    yield "Work", "Channel", "One point, over our draws", "Over NumPy's"
    rng = np.random.Generator(np.random.SFC64(0))
    out = allocate_tiles(256, 2)
    kernel_time, _ = measure_time(partial(_draw_normals, create_stream(rng), out))
    numpy_time, _ = measure_time(lambda: [rng.standard_normal(out=out) for _ in range(_REPEATS)])
    complex_count = _REPEATS * out.size / 2
    for scheme, channel in LINKS:
        snr_db = find_sweep_snrs(scheme, channel)[2:3]
        symbol_rate, _ = measure_counting_rate(scheme, channel, snr_db, ONE_CORE, 10)
        simulation_time = complex_count / (symbol_rate * channel.n_r * (scheme.n_t + 1))
        ratios = (format_ratio(simulation_time / time) for time in (kernel_time, numpy_time))
        yield scheme.legend_name, type(channel).__name__, *ratios
