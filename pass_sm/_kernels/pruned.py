"""Searches that skip most of the codebook, and count their operations.

Complex vectors are real ones here, with real and imaginary parts interleaved. Each search fills in
one row of `outputs` (n, 3) for each received vector: the arithmetic operations (a division or a
root is one), the comparisons and roundings, and the detected word.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.validation import Floats, Integers
from .compiler import helper, inline, kernel
from .layout import Grid, Layout, get_first_word
from .simd import TINY

_ARITHMETIC, _COMPARISONS, _WORD = range(3)  # a row of `outputs`
_BEST_DISTANCE, _MIN_KEY_SUM, _MAX_KEY_SUM = range(3)  # `BranchBuffers.radius`
# The two keys of the sent word sum to ‖y‖², apart from noise, so one is at least about half of it.
_MIN_KEY_FRACTION = 0.4


@inline
def _compute_dot_product(a: Floats, b: Floats, output: Integers) -> float:
    total = a[0] * b[0]
    for d in range(1, len(a)):
        total += a[d] * b[d]
    output[_ARITHMETIC] += 2 * len(a) - 1
    return total


@inline
def _find_nearest_level(levels: Floats, target: float, output: Integers) -> int:
    """Return the index of the level nearest to `target`, which is in units of the grid's step."""
    output[_ARITHMETIC] += 1
    output[_COMPARISONS] += 3
    return int(min(max(target + len(levels) / 2, 0.0), len(levels) - 1.0))


@inline
def _find_best_symbol(
    layout: Layout, energy: float, z_re: float, z_im: float, output: Integers
) -> tuple[int, float]:
    """Return the symbol that minimises ‖y - s·g‖² - ‖y‖², and that cost, given ‖g‖² and z = gᴴy."""
    start = 0
    stop = len(layout.points)
    if layout.step:
        inverse = 1 / (energy * layout.step)
        output[_ARITHMETIC] += 4
        i = _find_nearest_level(layout.levels_re, z_re * inverse, output)
        j = _find_nearest_level(layout.levels_im, z_im * inverse, output)
        start = layout.labels[i * len(layout.levels_im) + j]
        stop = start + 1
    best_symbol = start
    best_cost = math.inf
    for symbol in range(start, stop):
        s = layout.points[symbol]
        cost = s.real * (s.real * energy - 2 * z_re) + s.imag * (s.imag * energy - 2 * z_im)
        output[_ARITHMETIC] += 9
        output[_COMPARISONS] += 1
        if cost < best_cost:
            best_symbol = symbol
            best_cost = cost
    return best_symbol, best_cost


@inline
def _compute_gain(
    layout: Layout, columns: Floats, q: int, d: int, output: Integers
) -> tuple[float, float]:
    """Return the gain of pinch set `q` at the receive antenna whose real part has the index `d`."""
    g_re = g_im = 0.0
    for k, p in enumerate(layout.sets[q]):
        h_re = columns[p, d]
        h_im = columns[p, d + 1]
        if layout.weights.size:
            x = layout.weights[q, k]
            product_re = h_re * x.real - h_im * x.imag
            h_im = h_re * x.imag + h_im * x.real
            h_re = product_re
            output[_ARITHMETIC] += 6
        if k:
            h_re += g_re
            h_im += g_im
            output[_ARITHMETIC] += 2
        g_re = h_re
        g_im = h_im
    return g_re, g_im


@helper
def _prune_patterns(
    layout: Layout, y: Floats, h: Floats, columns: Floats, output: Integers
) -> None:
    """Detect one vector, dropping each pattern once no complex symbol fits the antennas so far."""
    cumulative_power = columns[layout.span]  # of y, up to each antenna
    power = 0.0
    best_distance = math.inf
    for d in range(0, len(y), 2):
        power += y[d] * y[d] + y[d + 1] * y[d + 1]
        cumulative_power[d] = power
    output[_ARITHMETIC] += 2 * len(y)
    for w in range(len(layout.offsets)):
        offsets = layout.offsets[w]
        for p in range(layout.span):
            for d in range(len(y)):
                columns[p, d] = h[offsets[0] + p, d]
                for k in range(1, len(offsets)):
                    columns[p, d] += h[offsets[k] + p, d]
                    output[_ARITHMETIC] += 1
        for q in range(len(layout.sets)):
            energy = TINY
            z_re = z_im = 0.0
            for d in range(0, len(y), 2):
                g_re, g_im = _compute_gain(layout, columns, q, d, output)
                energy += g_re * g_re + g_im * g_im
                z_re += g_re * y[d] + g_im * y[d + 1]
                z_im += g_re * y[d + 1] - g_im * y[d]
                output[_ARITHMETIC] += 12
                if d:  # some symbol always fits a single antenna
                    output[_ARITHMETIC] += 5
                    output[_COMPARISONS] += 1
                    if z_re * z_re + z_im * z_im < (cumulative_power[d] - best_distance) * energy:
                        break
            else:
                symbol, cost = _find_best_symbol(layout, energy, z_re, z_im, output)
                distance = power + cost
                output[_ARITHMETIC] += 1
                output[_COMPARISONS] += 1
                if distance < best_distance:
                    best_distance = distance
                    output[_WORD] = get_first_word(layout, w, q) + symbol


@kernel
def search_patterns(
    layout: Layout, y: Floats, h: Floats, scratch: Floats, outputs: Integers
) -> None:
    """Detect SM, GSM or a user's codebook exactly. `scratch` is (span + 1, 2·n_r)."""
    for n in range(len(y)):
        _prune_patterns(layout, y[n], h[n], scratch, outputs[n])


class BranchBuffers(NamedTuple):
    """QSM's candidates: every level on every pinch. A codeword is the sum of two of them."""

    column: Integers
    level: Floats
    cell: Integers  # a codeword's two values sum to its cell in the grid of levels
    pattern: Integers  # a codeword's two values sum to its index, without the symbol
    waveguide: Integers
    starts: Integers  # (n_wg + 1,): the index of each waveguide's first candidate
    symbols: Integers  # the symbol in each cell, or -1
    key: Floats  # ⟨y, candidate⟩
    key_order: Integers  # each waveguide's candidates by descending key
    merit: Floats  # ‖y‖² - ‖y - candidate‖²: the decoupled search's metric
    merit_order: Integers
    is_visited: np.ndarray
    residual: Floats
    radius: Floats  # the best squared distance so far, and the key sums that could improve on it

    @staticmethod
    def create(grid: Grid, n_wg: int, n_p: int, n_r: int) -> BranchBuffers:
        n_re = len(grid.levels_re)
        n_im = len(grid.levels_im)
        # Even waveguides send the in-phase levels, and odd ones the quadrature levels.
        branches = np.arange(n_wg).repeat(n_p) % 2
        levels = grid.levels_re, grid.levels_im
        cells = np.arange(n_re) * n_im, np.arange(n_im)
        column = np.arange(len(branches)).repeat(np.where(branches, n_im, n_re))
        waveguide, p = np.divmod(column, n_p)
        pattern = np.where(waveguide % 2, p, (waveguide // 2 * n_p + p) * n_p)
        symbols = np.full(n_re * n_im, -1)
        symbols[grid.cells] = np.arange(len(grid.cells))
        count = len(column)
        return BranchBuffers(
            column=column,
            level=np.concatenate([levels[branch] for branch in branches]),
            cell=np.concatenate([cells[branch] for branch in branches]),
            pattern=pattern * len(grid.cells),
            waveguide=waveguide,
            starts=np.searchsorted(waveguide, range(n_wg + 1)),
            symbols=symbols,
            key=np.empty(count),
            key_order=np.empty_like(column),
            merit=np.empty(count),
            merit_order=np.empty_like(column),
            is_visited=np.empty(count, bool),
            residual=np.empty(2 * n_r),
            radius=np.empty(3),
        )


@inline
def _insert_sorted(
    values: Floats, item: int, order: Integers, start: int, stop: int, output: Integers
) -> None:
    """Insert `item` into order[start:stop], which lists indices by descending `values`."""
    low = start
    high = stop
    while low < high:
        middle = (low + high) // 2
        output[_COMPARISONS] += 1
        if values[order[middle]] < values[item]:
            high = middle
        else:
            low = middle + 1
    for index in range(stop, low, -1):
        order[index] = order[index - 1]
    order[low] = item


@helper
def _rank_candidates(buffers: BranchBuffers, h: Floats, power: float, output: Integers) -> None:
    """Fill `merit_order` by descending merit, with the candidates that have a small key last."""
    threshold = _MIN_KEY_FRACTION * power
    output[_ARITHMETIC] += 1
    ranked_count = 0
    tail_start = len(buffers.column)
    energy_column = -1  # the column whose squared norm is in `energy`
    energy = 0.0
    for i, column in enumerate(buffers.column):
        output[_COMPARISONS] += 1
        if buffers.key[i] < threshold:
            tail_start -= 1
            buffers.merit_order[tail_start] = i
            continue
        if column != energy_column:
            energy_column = column
            energy = _compute_dot_product(h[column], h[column], output)
        buffers.merit[i] = 2 * buffers.key[i] - buffers.level[i] * buffers.level[i] * energy
        output[_ARITHMETIC] += 4
        _insert_sorted(buffers.merit, i, buffers.merit_order, 0, ranked_count, output)
        ranked_count += 1


@inline
def _search_partners(
    buffers: BranchBuffers, i: int, y: Floats, h: Floats, power: float, output: Integers
) -> None:
    """Evaluate candidate `i` jointly with each candidate j on the other waveguide of its pair.

    A codeword's distance from y is at least its distance along y, which bounds the sum of its keys.
    """
    key = buffers.key
    radius = buffers.radius
    buffers.is_visited[i] = True
    partner = buffers.waveguide[i] ^ 1
    min_key = radius[_MIN_KEY_SUM] - key[i]
    max_key = radius[_MAX_KEY_SUM] - key[i]
    output[_ARITHMETIC] += 2
    has_residual = False
    for j in buffers.key_order[buffers.starts[partner] : buffers.starts[partner + 1]]:
        symbol = buffers.symbols[buffers.cell[i] + buffers.cell[j]]
        if buffers.is_visited[j] or symbol < 0:
            continue
        output[_COMPARISONS] += 1
        if key[j] < min_key:
            return
        output[_COMPARISONS] += 1
        if key[j] > max_key:
            continue
        if not has_residual:
            for d in range(len(y)):
                buffers.residual[d] = y[d] - buffers.level[i] * h[buffers.column[i], d]
            output[_ARITHMETIC] += 2 * len(y)
            has_residual = True
        distance = 0.0
        for d in range(len(y)):
            error = buffers.residual[d] - buffers.level[j] * h[buffers.column[j], d]
            distance += error * error
            output[_ARITHMETIC] += 4
            output[_COMPARISONS] += 1
            if distance >= radius[_BEST_DISTANCE]:
                break
        else:
            slack = (power * distance) ** 0.5
            radius[_BEST_DISTANCE] = distance
            radius[_MIN_KEY_SUM] = power - slack
            radius[_MAX_KEY_SUM] = power + slack
            min_key = radius[_MIN_KEY_SUM] - key[i]
            max_key = radius[_MAX_KEY_SUM] - key[i]
            output[_ARITHMETIC] += 6
            output[_WORD] = buffers.pattern[i] + buffers.pattern[j] + symbol


@helper
def _prune_branches(
    buffers: BranchBuffers, y: Floats, h: Floats, list_size: int, output: Integers
) -> None:
    """Detect one vector: sort the candidates, and search the partners of each in turn."""
    radius = buffers.radius
    power = _compute_dot_product(y, y, output)
    matched = 0.0
    for i, column in enumerate(buffers.column):
        if i == 0 or column != buffers.column[i - 1]:
            matched = _compute_dot_product(h[column], y, output)
        buffers.key[i] = buffers.level[i] * matched
        buffers.is_visited[i] = False
        output[_ARITHMETIC] += 1
        start = buffers.starts[buffers.waveguide[i]]
        _insert_sorted(buffers.key, i, buffers.key_order, start, i, output)
    radius[_BEST_DISTANCE] = radius[_MAX_KEY_SUM] = math.inf
    radius[_MIN_KEY_SUM] = -math.inf
    _rank_candidates(buffers, h, power, output)
    for i in buffers.merit_order[: list_size or len(buffers.key)]:
        if not list_size:  # a better word has a key of at least half the minimum sum
            output[_ARITHMETIC] += 1
            output[_COMPARISONS] += 1
            if 2 * buffers.key[i] < radius[_MIN_KEY_SUM]:
                continue
        _search_partners(buffers, i, y, h, power, output)


@kernel
def search_branches(
    buffers: BranchBuffers, y: Floats, h: Floats, list_size: int, outputs: Integers
) -> None:
    """Detect QSM, exactly if `list_size` is 0. The quadrature columns of `h` include a factor j."""
    for n in range(len(y)):
        _prune_branches(buffers, y[n], h[n], list_size, outputs[n])
