"""Schemes, reference data and assertions that several test modules share."""

import csv
import math
from pathlib import Path

import numpy as np

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]


def normalize_energy(values):
    return values / np.sqrt(np.sum(abs(values) ** 2) / len(values))


def _make_custom_codebook():
    rng = np.random.default_rng(0)
    vectors = gaussian(rng, 32, 6) * (rng.random((32, 6)) < 0.6)
    vectors[:, 0] += np.arange(32) / 32
    return ps.Codebook(normalize_energy(vectors), n_wg=2)


_POINTS = normalize_energy(gaussian(np.random.default_rng(1), 8))

# One scheme for each path through the kernels.
SCHEMES = [
    ps.SM(1, 8, 1),
    ps.SM(2, 2, 2),
    ps.SM(1, 1, 64),
    ps.SM(2, 4, 32),
    ps.SM(2, 2, 32, constellation="cross"),
    ps.GSM(1, 5, 1, 2, 4),
    ps.GSM(3, 5, 2, 3, 8),
    ps.GSM(3, 3, 2, 2, 64),
    ps.GSM(4, 4, 2, 2, 8, constellation=_POINTS),
    ps.GSM(2, 3, 1, 2, 4, patterns=[(0, 5), (3, 1), (2, 4), (1, 2)]),
    ps.QSM(2, 1, 4),
    ps.QSM(2, 4, 16),
    ps.QSM(4, 2, 8),
    ps.QSM(4, 2, 8, constellation="psk"),
    ps.QSM(2, 2, 32, constellation="cross"),
    _make_custom_codebook(),
]


def load_references(name):
    """Yield (scheme, row) for each row of a reference CSV file."""
    with (DATA / name).open() as file:
        for row in csv.DictReader(file):
            sizes = {key: int(row[key]) for key in ("n_wg", "n_p", "a_wg", "a_p", "m") if row[key]}
            yield getattr(ps, row["scheme"])(**sizes), row


def evaluate_cell(cell):
    """Evaluate a CSV cell as a Python expression in the package's namespace."""
    return eval(cell, {"inf": np.inf} | vars(ps))


def load_python_rows(name):
    """Return the rows of a reference CSV file whose cells are Python expressions."""
    with (DATA / name).open() as file:
        return [[evaluate_cell(cell) for cell in row] for row in list(csv.reader(file))[1:]]


def draw_observations(scheme, channel, n, snr_db, seed=0):
    """Return the sent words, y and h. The noise is drawn with NumPy, not with the kernels."""
    rng = np.random.default_rng(seed)
    sent = rng.integers(2**scheme.eta, size=n)
    h = channel.sample(scheme, n, seed)
    noise = gaussian(rng, n, channel.n_r) * 10 ** (-snr_db / 20)
    return sent, np.einsum("nrt,nt->nr", h, scheme.codebook[sent]) + noise, h


def compute_plain_moments(room, scheme, rng, n, blocked=True):
    """Return `plain.moments` (n, n_r, n_t) for a Room, with its waveguide loss and blockage.

    If `blocked` is False, no blockage is drawn, and a third result holds each pinch's
    line-of-sight probability.
    """
    size = room.d_x, room.d_y, room.d_z
    ue = plain.random_ue(rng, n, size) if room.ue is None else np.tile(room.ue, (n, 1))
    if room.ue_area:
        low, high = np.transpose(room.ue_area)
        ue[:, :2] = low + ue[:, :2] / size[:2] * (high - low)
    pinches = np.tile(plain.pinch_grid(scheme.n_wg, scheme.n_p, size), (n, 1, 1))
    if room.follow:
        spacing = room.pinch_spacing
        length = (scheme.n_p - 1) * spacing
        first_x = np.clip(ue[:, :1] - length / 2, 0, room.d_x - length)
        pinches[..., 0] = first_x + np.arange(scheme.n_t) % scheme.n_p * spacing
    names = "frequency", "n_g", "ue_height", "antenna_spacing", "path_loss_exponent"
    options = {name: getattr(room, name) for name in names}
    mean, variance = plain.moments(pinches, ue, room.n_r, room.k_db, **options)
    centre = np.c_[ue[:, :2], np.full(n, room.ue_height)]
    distance = np.linalg.norm(pinches - centre[:, None], axis=2)
    los_probability = np.exp(-room.blockage * distance)
    attenuation = 10 ** (-room.waveguide_loss * pinches[:, None, :, 0] / 20)
    mean = mean * attenuation
    variance = variance * attenuation**2
    if not blocked:
        return mean, variance, los_probability
    has_los = rng.random(los_probability.shape) < los_probability
    return mean * has_los[:, None], variance


def compute_mrc_bpsk_ber(snr_db, n_r):
    """Return the closed-form BER of BPSK with maximum-ratio combining in Rayleigh fading."""
    snr = 10 ** (np.asarray(snr_db) / 10)
    mu = np.sqrt(snr / (1 + snr))
    p = 1 / (2 * (1 + snr) * (1 + mu))  # (1 - mu) / 2, without the cancellation
    return p**n_r * sum(math.comb(n_r - 1 + k, k) * (1 - p) ** k for k in range(n_r))


def assert_agrees(curve, ber, stderr=0.0):
    """Assert that `curve` is within four combined standard errors of `ber` at every point."""
    assert not curve.upper_limit.any()
    z_scores = (curve.ber - ber) / np.hypot(curve.stderr, stderr)
    assert abs(z_scores).max() < 4, (curve.ber, ber, z_scores)
