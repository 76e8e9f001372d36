"""The whole paper in plain NumPy, as a readable reference or to port to MATLAB.

A. Kamel and I. Al-Nahhal, "2D Spatial Indexing for Generalized and Quadrature Spatial
Modulation in PASS". This file needs only NumPy: copy it anywhere, and run it for a small example.
It is slow and checks no input. The rest of pass_sm is tested against it.

Lengths are in metres, and indices start at 0. Column w·N_p + p of H is pinch p of waveguide w.
Row k of a codebook is the vector x that carries the bits of k. The SNR is the transmit E_s/N_0.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray
Size = tuple[float, float, float]
ROOM = (20.0, 20.0, 3.0)  # D_x, D_y, D_z
SPEED_OF_LIGHT = 299_792_458  # m/s
MAX_BITS = 24  # of a word
BATCH_SIZE = 1000  # symbols simulated at once, to limit the memory use

# The room ---------------------------------------------------------------------------------------


def pinch_grid(n_wg: int, n_p: int, room: Size = ROOM) -> Array:
    """Place the pinches at the centres of equal cells on the ceiling.

    Args:
        n_wg: Waveguides.
        n_p: Pinches on each waveguide.
        room: (D_x, D_y, D_z).

    Returns:
        (x, y, z) of each pinch, shape (n_t, 3).
    """
    w, p = np.divmod(np.arange(n_wg * n_p), n_p)
    d_x, d_y, d_z = room
    return np.stack([(p + 0.5) * d_x / n_p, (w + 0.5) * d_y / n_wg, np.full(len(p), d_z)], axis=1)


def random_ue(rng: np.random.Generator, n: int, room: Size = ROOM) -> Array:
    """Draw UE positions and orientations uniformly over the floor plan.

    Args:
        rng: The random generator.
        n: The number of UEs.
        room: (D_x, D_y, D_z).

    Returns:
        (x, y, azimuth) of each UE, shape (n, 3).
    """
    return rng.random((n, 3)) * [room[0], room[1], 2 * np.pi]


def moments(
    pinches: Array,
    ue: Any,
    n_r: int = 4,
    k_db: float = 10.0,
    *,
    frequency: float = 5e9,
    n_g: float = 1.4,
    ue_height: float = 1.0,
    antenna_spacing: float = 0.5,
    path_loss_exponent: float = 2.0,
) -> tuple[Array, Array]:
    """Compute the mean and the variance of each entry of H.

    Args:
        pinches: (x, y, z) of each pinch, shape (..., n_t, 3).
        ue: (x, y, azimuth in radians), shape (..., 3).
        n_r: Receive antennas.
        k_db: The Rician factor K in dB.
        frequency: The carrier frequency in Hz.
        n_g: The effective refractive index of the waveguides.
        ue_height: The height of the receive antennas.
        antenna_spacing: Their spacing in wavelengths.
        path_loss_exponent: The exponent of the distance in the power loss.

    Returns:
        The mean and the variance, each of shape (..., n_r, n_t).
    """
    wavelength = SPEED_OF_LIGHT / frequency
    x, y, z = np.moveaxis(pinches, -1, 0)[..., None, :]
    ue_x, ue_y, azimuth = np.moveaxis(np.asarray(ue), -1, 0)[..., None, None]
    offset = (np.arange(n_r)[:, None] - (n_r - 1) / 2) * antenna_spacing * wavelength
    antenna_x = ue_x + offset * np.cos(azimuth)
    antenna_y = ue_y + offset * np.sin(azimuth)
    d = np.sqrt((antenna_x - x) ** 2 + (antenna_y - y) ** 2 + (ue_height - z) ** 2)

    amplitude = wavelength / (4 * np.pi) * d ** (-path_loss_exponent / 2)
    air_phase = np.exp(-2j * np.pi * d / wavelength)
    waveguide_phase = np.exp(-2j * np.pi * n_g * x / wavelength)  # the feed is at x = 0
    nlos_fraction = 1 / (10 ** (k_db / 10) + 1)  # 1 / (K + 1)
    mean = amplitude * np.sqrt(1 - nlos_fraction) * air_phase * waveguide_phase
    return mean, amplitude**2 * nlos_fraction


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    """Draw independent CN(0, 1) numbers.

    Args:
        rng: The random generator.
        *shape: The length of each axis.

    Returns:
        A complex array of that shape.
    """
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def fade(rng: np.random.Generator, mean: Array, variance: Array) -> Array:
    """Draw one Rician H for each mean and variance.

    Args:
        rng: The random generator.
        mean: The mean of H, shape (..., n_r, n_t).
        variance: The variance of each entry of H, of the same shape.

    Returns:
        H, of the same shape.
    """
    return mean + np.sqrt(variance) * gaussian(rng, *mean.shape)


# The codebooks ----------------------------------------------------------------------------------


def qam(m: int) -> Array:
    """Build Gray QAM of mean energy 1, in-phase bits first.

    Args:
        m: Constellation size, a power of two. 1 is an unmodulated carrier.

    Returns:
        The points, shape (m,).
    """

    def build_pam(n: int) -> Array:
        position = np.arange(n)
        levels = np.empty(n)
        levels[position ^ (position >> 1)] = 2 * position - (n - 1)
        return levels

    if m == 1:
        return np.ones(1, complex)
    n_im = 2 ** (int(math.log2(m)) // 2)
    s = (build_pam(m // n_im)[:, None] + 1j * build_pam(n_im)).ravel()
    return s / np.sqrt(np.mean(abs(s) ** 2))


def index_sets(n: int, active: int) -> list[tuple[int, ...]]:
    """List the combinations of Table I, in lexicographic order, up to a power of two.

    Args:
        n: The number of waveguides or pinches.
        active: How many of them are active.

    Returns:
        The active indices of each combination.
    """
    sets = list(itertools.combinations(range(n), active))
    return sets[: 2 ** int(math.log2(len(sets)))]


def gsm_codebook(n_wg: int, n_p: int, a_wg: int, a_p: int, m: int) -> Array:
    """Build the codebook of 2D-GSM. n_wg = 1 is the 1D baseline, and a_wg = a_p = 1 is SM.

    Args:
        n_wg: Waveguides.
        n_p: Pinches on each waveguide.
        a_wg: Active waveguides.
        a_p: Active pinches on each of them.
        m: Constellation size.

    Returns:
        The transmit vectors, shape (2**eta, n_t).
    """
    codebook = []
    for waveguides, pinches, s in itertools.product(
        index_sets(n_wg, a_wg), index_sets(n_p, a_p), qam(m)
    ):
        x = np.zeros((n_wg, n_p), complex)
        x[np.ix_(waveguides, pinches)] = s / np.sqrt(a_wg * a_p)
        codebook.append(x.ravel())
    return np.array(codebook)


def qsm_codebook(n_wg: int, n_p: int, m: int) -> Array:
    """Build the codebook of 2D-QSM. n_wg = 2 is 1D-QSM.

    Args:
        n_wg: Waveguides.
        n_p: Pinches on each waveguide.
        m: Constellation size.

    Returns:
        The transmit vectors, shape (2**eta, n_t).
    """
    codebook = []
    for pair, p_re, p_im, s in itertools.product(range(n_wg // 2), range(n_p), range(n_p), qam(m)):
        x = np.zeros((n_wg, n_p), complex)
        x[2 * pair, p_re] = s.real
        x[2 * pair + 1, p_im] = 1j * s.imag
        codebook.append(x.ravel())
    return np.array(codebook)


def bit_errors(i: Any, j: Any) -> Array:
    """Count the bits in which two words differ.

    Args:
        i: A word, or an array of words.
        j: Likewise. It broadcasts with `i`.

    Returns:
        The Hamming distance e_ij.
    """
    return np.sum((np.asarray(i ^ j)[..., None] >> np.arange(MAX_BITS)) & 1, axis=-1)


# The detectors ----------------------------------------------------------------------------------


def distances(y: Array, h: Array, codebook: Array) -> Array:
    """Compute the ML metric of every codeword x.

    Args:
        y: Received vectors, shape (n, n_r).
        h: Channel matrices, shape (n, n_r, n_t).
        codebook: Shape (2**eta, n_t).

    Returns:
        ‖y - Hx‖², shape (n, 2**eta).
    """
    return np.sum(abs(y[:, :, None] - h @ codebook.T) ** 2, axis=1)


def detect_ml(y: Array, h: Array, codebook: Array) -> Array:
    """Find the codeword x that minimizes ‖y - Hx‖².

    Args:
        y: Received vectors, shape (n, n_r).
        h: Channel matrices, shape (n, n_r, n_t).
        codebook: Shape (2**eta, n_t).

    Returns:
        Codebook rows, shape (n,).
    """
    return distances(y, h, codebook).argmin(axis=1)


def detect_decoupled(y: Array, h: Array, codebook: Array) -> Array:
    """Run the two searches that Table II counts for QSM. Each treats the other branch as noise.

    Args:
        y: Received vectors, shape (n, n_r).
        h: Channel matrices, shape (n, n_r, n_t).
        codebook: Shape (2**eta, n_t).

    Returns:
        Codebook rows, shape (n,).
    """
    metrics = 0
    for branch in (codebook.real, 1j * codebook.imag):
        candidates, candidate_of_word = np.unique(branch, axis=0, return_inverse=True)
        metrics = metrics + distances(y, h, candidates)[:, candidate_of_word.ravel()]
    return np.argmin(metrics, axis=1)


# The union bound and Table II -------------------------------------------------------------------


def union_bound(
    codebook: Array, mean: Array, variance: Array, snr_db: float, n_gc: int = 20
) -> Array:
    """Compute the union bound on the BER for each mean and variance.

    The entries of H are independent, so the paper's determinant and inverse become a product
    over the receive antennas. For a random UE, average the result over many positions.

    Args:
        codebook: Shape (2**eta, n_t).
        mean: The mean of H, shape (..., n_r, n_t).
        variance: The variance of each entry of H, of the same shape.
        snr_db: E_s/N_0 in dB.
        n_gc: The number of quadrature nodes.

    Returns:
        The bound, shape (...).
    """
    words = np.arange(len(codebook))
    theta = (2 * np.arange(1, n_gc + 1) - 1) * np.pi / (4 * n_gc)
    total = np.zeros(mean.shape[:-2])
    for i in words:
        delta = (codebook[i] - codebook).T
        mu = mean @ delta  # the mean of each entry of H·delta
        v = variance @ abs(delta) ** 2  # and its variance
        for c in 10 ** (snr_db / 10) / (4 * np.sin(theta) ** 2):
            mgf = np.prod(np.exp(-c * abs(mu) ** 2 / (1 + c * v)) / (1 + c * v), axis=-2)
            total += mgf @ bit_errors(i, words) / (2 * n_gc)
    return total / (len(words) * math.log2(len(words)))


def gsm_operations(n_wg: int, n_p: int, a_wg: int, a_p: int, m: int, n_r: int = 4) -> int:
    """Count the operations of Table II to detect one GSM or SM symbol.

    Args:
        n_wg: Waveguides.
        n_p: Pinches on each waveguide.
        a_wg: Active waveguides.
        a_p: Active pinches on each of them.
        m: Constellation size.
        n_r: Receive antennas.

    Returns:
        Real multiplications plus real additions.
    """
    n_sym = len(index_sets(n_wg, a_wg)) * len(index_sets(n_p, a_p)) * m
    return (2 * n_r * a_wg * a_p + 10 * n_r - 1) * n_sym


def qsm_operations(n_wg: int, n_p: int, m: int, n_r: int = 4) -> int:
    """Count the operations of Table II for QSM, which are those of `detect_decoupled`.

    Args:
        n_wg: Waveguides.
        n_p: Pinches on each waveguide.
        m: The size of a square constellation.
        n_r: Receive antennas.

    Returns:
        Real multiplications plus real additions.
    """
    return (8 * n_r - 1) * n_wg * n_p * math.isqrt(m)


# The simulation ---------------------------------------------------------------------------------


def simulate(
    codebook: Array,
    draw_h: Callable[[np.random.Generator, int], Array],
    snr_db: float,
    symbols: int = 100_000,
    seed: int = 0,
    detect: Callable[[Array, Array, Array], Array] = detect_ml,
) -> tuple[float, float]:
    """Estimate the BER by Monte Carlo simulation.

    Args:
        codebook: Shape (2**eta, n_t).
        draw_h: ``draw_h(rng, n)`` returns n channel matrices, shape (n, n_r, n_t).
        snr_db: E_s/N_0 in dB.
        symbols: The number of symbols to send.
        seed: The seed of the random generator.
        detect: A function like `detect_ml`.

    Returns:
        The BER and its standard error. With no errors, both are the 95 % upper limit.
    """
    rng = np.random.default_rng(seed)
    errors = []
    for start in range(0, symbols, BATCH_SIZE):
        n = min(BATCH_SIZE, symbols - start)
        sent = rng.integers(len(codebook), size=n)
        h = 10 ** (snr_db / 20) * draw_h(rng, n)  # √E_s·H, with N_0 = 1
        y = np.einsum("nrt,nt->nr", h, codebook[sent]) + gaussian(rng, *h.shape[:2])
        errors.append(bit_errors(sent, detect(y, h, codebook)))
    ber = np.concatenate(errors) / math.log2(len(codebook))
    if not ber.any():
        upper_limit = 3 / symbols  # the rule of three
        return upper_limit, upper_limit
    return float(ber.mean()), float(ber.std() / math.sqrt(symbols))


if __name__ == "__main__":

    def draw_room_channel(rng: np.random.Generator, n: int) -> Array:
        return fade(rng, *moments(pinch_grid(2, 8), random_ue(rng, n)))

    for snr in (70, 76, 82):
        estimate, stderr = simulate(qsm_codebook(2, 8, 4), draw_room_channel, snr, 20_000)
        print(f"1D-QSM at {snr} dB: BER {estimate:.2e} +/- {stderr:.1e}")
