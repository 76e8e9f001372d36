"""Soft decisions for coded systems: bit log-likelihood ratios."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from .._kernels import detection
from .._kernels.layout import compute_noiseless_signals
from .._utils.validation import (
    Complexes,
    Floats,
    Integers,
    check_array,
    check_boolean,
    check_choice,
    check_size,
)
from ..codebook import Scheme
from ..codebook.base import check_searchable
from .observations import Observations

_MODES = {"exact": detection.EXACT, "max-log": detection.MAX_LOG}
# The ‖H‖² / N_0 above which the rounding error of the kernel's exponents exceeds 1e-5.
_MAX_KERNEL_SNR = 1e11
# Signals whose squared distance is below this fraction of ‖H‖² are equal to twelve digits.
_SQUARED_DISTANCE_TOLERANCE = 1e-24


def llr(
    scheme: Scheme,
    y: ArrayLike,
    h: ArrayLike,
    n0: ArrayLike,
    method: str = "exact",
    *,
    prior: ArrayLike | None = None,
    extrinsic: bool = False,
) -> Floats:
    """Compute log-likelihood ratios, ln P(bit = 0 | y) - ln P(bit = 1 | y). Positive means 0.

    That is MATLAB's sign, and the opposite of Sionna's.

    Args:
        scheme: The scheme that was sent.
        y: Received vectors ``h x + n``, shape (..., n_r).
        h: Channel matrices, shape (..., n_r, n_t).
        n0: The variance of the complex noise at one antenna: one number, or shape (...).
        method: ``"exact"`` sums over all codewords, and ``"max-log"`` keeps the best of each sum.
        prior: LLRs of the same sign from a decoder, shape (..., eta). They may have any size:
            ±inf is a known bit. None takes all words as equally likely.
        extrinsic: True leaves each bit's own prior out of its LLR, which is the input that a
            decoder expects. It equals ``result - prior``, and also holds for a known bit, where
            that difference is NaN or lost to rounding.

    Returns:
        Shape (..., eta), most significant bit first.

    >>> from pass_sm import SM
    >>> llr(SM(1, 1, 2), y=[-0.5], h=[[1]], n0=1)
    array([2.])
    >>> llr(SM(1, 1, 2), y=[-0.5], h=[[1]], n0=1, prior=[-3])
    array([-1.])
    >>> llr(SM(1, 1, 2), y=[-0.5], h=[[1]], n0=1, prior=[-np.inf], extrinsic=True)
    array([2.])
    """
    eta = check_searchable(scheme).eta
    check_choice("method", method, list(_MODES))
    check_boolean("extrinsic", extrinsic)
    observations = Observations(scheme, y, h)
    check_size(f"y with {observations.size} vectors", observations.size * eta, "split it")
    n0 = observations.broadcast_values("n0", check_array("n0", n0, float))
    if (n0 <= 0).any():
        raise ValueError(f"n0 must be above 0, got {n0.min():g}")
    side_information = np.zeros((observations.size, eta + 1))
    side_information[:, eta] = 1 / n0
    if prior is not None:
        prior = check_array("prior", prior, float, finite=False)
        if np.isnan(prior).any():
            raise ValueError("prior must hold numbers or ±inf, got nan in it; 0 is an unknown bit")
        side_information[:, :eta] = observations.broadcast_values("prior", prior, eta)
    llrs = np.empty((observations.size, eta))
    for block, y_block, h_block in observations.iter_blocks():
        llrs[block] = _sum_likelihoods(
            scheme, y_block, h_block, side_information[block], _MODES[method]
        )
    if not extrinsic:
        llrs += side_information[:, :eta]
    return llrs.reshape(*observations.shape, eta)


def compute_equivocation(
    scheme: Scheme, sent: Integers, y: Complexes, h: Complexes, snr: Floats | float
) -> Floats:
    """Return -ln P(sent word | y) for each of n symbols. `snr` is 1 / N_0, a scalar or (n,).

    The kernel subtracts numbers of order ‖y‖² / N_0, so at a very high SNR its rounding errors
    would distinguish words whose received signals are equal. Such symbols are recomputed from the
    differences H·(x_k - x).
    """
    side_information = np.zeros((len(sent), scheme.eta + 1))
    side_information[:, 0] = sent
    side_information[:, -1] = snr
    nats = _sum_likelihoods(scheme, y, h, side_information, detection.EQUIVOCATION)[:, 0]
    h_real = h.reshape(len(h), -1).view(float)
    powers = np.einsum("nk,nk->n", h_real, h_real)
    for index in np.flatnonzero(powers * snr > _MAX_KERNEL_SNR):
        signals = compute_noiseless_signals(scheme.kernel_layout, h[index]).view(float)
        sent_signal = signals[sent[index]]
        differences = signals - sent_signal
        noise = y[index].view(float) - sent_signal
        squared_distances = np.einsum("kr,kr->k", differences, differences)
        exponents = side_information[index, -1] * (2 * differences @ noise - squared_distances)
        exponents[squared_distances <= _SQUARED_DISTANCE_TOLERANCE * powers[index]] = 0
        nats[index] = logsumexp(exponents)
    return nats


def _sum_likelihoods(
    scheme: Scheme, y: Complexes, h: Complexes, side_information: Floats, mode: int
) -> Floats:
    """Run the likelihood kernel, and return the extrinsic LLRs, shape (n, eta).

    Each row of `side_information` (n, eta + 1) holds the prior LLRs and then 1 / N_0. In the mode
    `EQUIVOCATION`, its column 0 holds the sent word, and that of the result the equivocation.
    """
    layout = scheme.kernel_layout
    results = np.empty((len(y), scheme.eta))
    buffers = detection.LikelihoodBuffers.create(layout, scheme.eta, *h.shape[1:])
    detection.sum_likelihoods(layout, y, h, side_information, mode, buffers, results)
    return results
