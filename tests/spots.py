"""Random rooms with many antennas and a strong line of sight, and their reference values.

Errors come from tiny regions where two words coincide, or from far corners. If words differ in at
most two pinches, the geometry locates those regions, so importance sampling needs no search.
Otherwise the reference is a Monte Carlo count. To regenerate the values, run
`python -m tests.spots > tests/data/many_antennas.csv`.
"""

import collections
import csv
import functools
import itertools
import sys
from typing import NamedTuple

import numpy as np
from scipy import stats

import pass_sm as ps
from pass_sm import plain

from .helpers import evaluate_cell

_TWO_PINCHES = [
    "Streams([SM(1,1,2)]*2)",
    "SM(2,1,2)",
    "SM(1,2,4)",
    "QSM(2,1,4)",
    "SM(2,2,4)",
    "SM(4,1,4)",
    "SM(1,4,1)",
    "SM(2,1,16)",
    "Streams([SM(1,1,4)]*2)",
    "SM(2,4,2)",
    "SM(4,4,4)",
]
_MORE_PINCHES = [
    "GSM(1,4,1,2,4)",
    "QSM(2,2,4)",
    "GSM(2,3,2,2,2)",
    "Streams([SM(1,2,2)]*2)",
    "QSM(2,4,4)",
    "GSM(3,3,2,1,4)",
]
_AREAS = [((0, 20), (8, 12)), ((9, 20), (0, 11)), ((0, 12), (0, 20))]
_LOG_RANGE = 14  # offsets from a bisector are log-uniform from exp(-_LOG_RANGE) m to 1 m
_DIAGONAL = 28  # of the room, in metres
_BLOCKAGE_PROPOSAL = 0.15  # the probability with which a path is drawn as blocked


class Link(NamedTuple):
    scheme: ps.Scheme
    room: ps.Room
    snr_db: float


def _draw_room_expression(rng, scheme, antenna_counts, **options):
    """Return a random room as a Python expression, for the CSV file."""
    if rng.random() < 0.5:
        options |= {"follow": True, "pinch_spacing": float(rng.choice([0.7, 2, 20 / scheme.n_p]))}
    if rng.random() < 0.3:
        options["frequency"] = 28e9
    if rng.random() < 0.25:
        options["path_loss_exponent"] = 3
    if rng.random() < 0.25:
        options["ue_area"] = _AREAS[rng.integers(len(_AREAS))]
    if rng.random() < 0.25:
        options["blockage"] = float(rng.choice([1e-6, 1e-5, 1e-4]))
    keywords = "".join(f",{name}={value}" for name, value in options.items()).replace(" ", "")
    return (
        f"Room({rng.choice(antenna_counts)},{rng.choice([15, 20, 30, np.inf, np.inf]):g}{keywords})"
    )


def _create_link(scheme, room, received_db):
    """Return a link whose received SNR, summed over the antennas, is `received_db`."""
    snr_db = received_db - room.mean_gain_db(scheme) - 10 * np.log10(room.n_r)
    return Link(scheme, room, round(float(snr_db), 1))


def compute_bound_row(row_index):
    """Return a bound's row, usually near the SNR where coinciding words start to dominate."""
    rng = np.random.default_rng(row_index)
    name = _TWO_PINCHES[row_index % len(_TWO_PINCHES)]
    excess_db = rng.uniform(0, 12) if rng.random() < 0.7 else rng.uniform(12, 25)
    scheme = evaluate_cell(name)
    room = _draw_room_expression(rng, scheme, (8, 16, 32, 64, 128))
    link = _create_link(scheme, evaluate_cell(room), 22 + 1.5 * scheme.eta + excess_db)
    bound = estimate_bound(link)
    return name, room, link.snr_db, "'bound'", f"{bound.value:.3e}", f"{bound.stderr:.1e}"


def compute_ber_row(row_index):
    """Return a row with a counted BER near 1e-4, for words that differ in many pinches."""
    rng = np.random.default_rng(row_index)
    name = _MORE_PINCHES[row_index % len(_MORE_PINCHES)]
    options = [{}, {}, {"antenna_spacing": 2}, {"waveguide_loss": 0.2}][row_index % 4]
    scheme = evaluate_cell(name)
    room = _draw_room_expression(rng, scheme, (8, 16, 32), **options)
    link = _create_link(scheme, evaluate_cell(room), 0)
    snr_db = link.snr_db + np.arange(15, 60)
    count_errors = functools.partial(ps.simulate, *link[:2], rel_error=None, method="monte-carlo")
    coarse = count_errors(snr_db, seed=0, max_symbols=100_000)
    snr_db = round(float(snr_db[coarse.ber < 1e-4][0]), 1)
    fine = count_errors(snr_db, seed=1, max_symbols=2_000_000)
    return name, room, snr_db, "'ber'", f"{fine.ber[0]:.3e}", f"{fine.stderr[0]:.1e}"


def _list_differences(scheme):
    """Return the two columns, two entries and weight in the bound of each distinct x_i - x_j."""
    x = scheme.codebook
    weights = collections.defaultdict(float)
    for i, j in itertools.permutations(range(len(x)), 2):
        columns = np.argsort(x[i] == x[j], kind="stable")[:2]
        delta = (x[i] - x[j])[columns]
        assert np.count_nonzero(x[i] - x[j]) <= 2
        key = *columns, *np.round(delta * abs(delta[0]) / delta[0], 12)
        weights[key] += (i ^ j).bit_count() / scheme.eta / len(x)
    table = np.array(list(weights))
    return table[:, :2].real.astype(int), table[:, 2:], np.array(list(weights.values()))


def _draw_positions(rng, pinches, area):
    """Return UE states and weights. Half are uniform, and half near the two pinches' bisector."""
    n = len(pinches)
    low, high = np.transpose(area)
    midpoint = pinches.mean(axis=1) @ [1, 1j, 0]
    axis = np.exp(1j * np.angle((pinches[:, 1] - pinches[:, 0]) @ [1, 1j, 0]))
    offset = rng.choice([-1, 1], n) * np.exp(-_LOG_RANGE * rng.random(n))
    near = midpoint + axis * (offset + 1j * rng.uniform(-_DIAGONAL, _DIAGONAL, n))
    position = np.where(rng.random(n) < 0.5, near, rng.uniform(low, high, (n, 2)) @ [1, 1j])
    offset = abs(((position - midpoint) / axis).real)
    is_near = (np.exp(-_LOG_RANGE) < offset) & (offset < 1)
    near_density = is_near / (2 * _LOG_RANGE * np.maximum(offset, 1e-9) * 2 * _DIAGONAL)
    ue = np.c_[position.real, position.imag, np.zeros(n)]
    is_inside = ((low < ue[:, :2]) & (ue[:, :2] < high)).all(axis=1)
    return ue, 2 * is_inside / (1 + np.prod(high - low) * near_density)


def _compute_moments(room, pinches, delta, has_los, ue, n_r):
    """Return |μ_r|², v_r, and the incoherent sum of the line-of-sight powers."""
    options = {"frequency": room.frequency, "path_loss_exponent": room.path_loss_exponent}
    mean, variance = plain.moments(pinches, ue, n_r, room.k_db, **options)
    paths = mean * (delta * has_los)[:, None]
    v = (variance * abs(delta[:, None]) ** 2).sum(axis=2)
    return abs(paths.sum(axis=2)) ** 2, v, (abs(paths) ** 2).sum(axis=2)


def _compute_mgf(mu2, v, c):
    return np.exp(-(c * mu2 / (1 + c * v) + np.log1p(c * v)).sum(axis=1))


def _estimate_batch(link, differences, rng, position_count, draw_count):
    """Return one unbiased estimate of the union bound."""
    scheme, room, snr_db = link
    columns, deltas, pair_weights = differences
    c = 10 ** (snr_db / 10) / 4
    n_r = room.n_r
    k = rng.integers(len(pair_weights), size=position_count)
    grid = plain.pinch_grid(scheme.n_wg, scheme.n_p, (20, 20, 3))
    max_shift = 0.0
    if room.follow:
        pinch_offsets = np.arange(scheme.n_t) % scheme.n_p - (scheme.n_p - 1) / 2
        grid[:, 0] = 10 + pinch_offsets * room.pinch_spacing
        max_shift = grid[:, 0].min()
    pinches = grid[columns[k]]
    ue, weight = _draw_positions(rng, pinches, room.ue_area or ((0, 20), (0, 20)))
    pinches[..., 0] += np.clip(ue[:, :1] - 10, -max_shift, max_shift)
    rays = np.c_[ue[:, :2], np.ones(position_count)][:, None] - pinches
    lengths = np.linalg.norm(rays, axis=2)
    proposal_probability = _BLOCKAGE_PROPOSAL if room.blockage else 0.0
    has_los = rng.random((position_count, 2)) >= proposal_probability
    blockage_probability = -np.expm1(-room.blockage * lengths)
    los_ratio = (1 - blockage_probability) / (1 - proposal_probability)
    weight *= np.where(has_los, los_ratio, blockage_probability / _BLOCKAGE_PROPOSAL).prod(axis=1)

    # Resample the positions by the middle antenna's moments, before drawing their azimuths.
    moments = _compute_moments(room, pinches, deltas[k], has_los, ue, 1)
    mu2, v, power = (moment[:, 0] for moment in moments)
    coherent, incoherent = n_r * c * np.array([mu2, power]) / (1 + c * v)
    proposal = np.exp(-coherent / 2) / n_r / np.sqrt(1 + incoherent) + np.exp(-0.8 * incoherent)
    proposal *= weight * pair_weights[k] * np.exp(-0.9 * n_r * np.log1p(c * v))
    kept = rng.choice(position_count, draw_count, p=proposal / proposal.sum())
    weight = (weight * pair_weights[k])[kept] * len(pair_weights) * proposal.mean() / proposal[kept]
    ue = ue[kept]

    # Two paths cancel along an array that is perpendicular to the difference of their directions.
    directions = rays[kept] / lengths[kept, :, None]
    difference = (directions[:, 0] - directions[:, 1]) @ [1, 1j, 0]
    width = np.minimum(2 / (n_r * abs(difference) * np.sqrt(incoherent[kept]) + 1e-9), 1)
    is_uniform = rng.random(draw_count) < 0.2
    uniform_offset = np.pi * rng.random(draw_count)
    offset = np.where(is_uniform, uniform_offset, width * rng.standard_cauchy(draw_count))
    ue[:, 2] = np.angle(difference) + np.pi / 2 + offset
    weight /= 0.2 + 0.8 * np.sinh(2 * width) / (np.cosh(2 * width) - np.cos(2 * offset))

    mu2, v, _ = _compute_moments(room, pinches[kept], deltas[k[kept]], has_los[kept], ue, n_r)
    mgf = _compute_mgf(mu2, v, c)
    terms = weight * mgf
    if not terms.any():
        return 0.0
    subset = rng.choice(draw_count, 200, p=terms / terms.sum())
    sines = np.sin((np.arange(20) + 0.5) * np.pi / 40) ** 2
    mgf_sums = sum(_compute_mgf(mu2[subset], v[subset], c / sine) for sine in sines)
    return terms.mean() * np.mean(mgf_sums / mgf[subset] / (2 * len(sines)))


def estimate_bound(link, rel_error=0.03, min_batches=10, max_batches=40):
    """Estimate the union bound in plain NumPy, from independent batches of draws."""
    rng = np.random.default_rng(0)
    differences = _list_differences(link.scheme)
    estimates = []
    for count in range(1, max_batches + 1):
        estimates.append(_estimate_batch(link, differences, rng, 100_000, 160_000 // link.room.n_r))
        if count >= min_batches and stats.sem(estimates) <= rel_error * np.mean(estimates):
            break
    return ps.Estimate(np.mean(estimates), stats.sem(estimates))


if __name__ == "__main__":
    rows = itertools.chain(map(compute_bound_row, range(110)), map(compute_ber_row, range(13)))
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["scheme", "channel", "snr_db", "quantity", "value", "stderr"])
    # A less precise value depends on a few draws in a far corner, and is usually too low.
    writer.writerows(row for row in rows if float(row[-1]) < 0.12 * float(row[-2]))
