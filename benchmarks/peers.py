"""Other ways to simulate SM in Rayleigh fading with exact ML, and to compute its LLRs.

Each peer gets every advantage short of our algorithm: single precision, and one draw of the
channel and the noise for all the SNRs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import pass_sm as ps

N_R = 4
# (rng, batch size, noise amplitudes) -> bit errors, shape (SNRs, batch size)
type Peer = Callable[[np.random.Generator, int, np.ndarray], np.ndarray]


def _create_peer(
    scheme: ps.SM, bind_channel: Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]
) -> Peer:
    points = scheme.points.astype(np.complex64)

    def run(rng: np.random.Generator, n: int, sigmas: np.ndarray) -> np.ndarray:
        draws = rng.standard_normal((n, scheme.n_t + 1, 2 * N_R), np.float32)
        draws *= 0.5**0.5
        h = draws.view(np.complex64)[:, 1:]
        noise = draws.view(np.complex64)[:, 0]
        sent = rng.integers(2**scheme.eta, size=n)
        signal = h[np.arange(n), sent // scheme.m] * points[sent % scheme.m, None]
        detect = bind_channel(h)
        return np.array(
            [np.bitwise_count(detect(signal + float(s) * noise) ^ sent) for s in sigmas]
        )

    return run


def create_numpy_peer(scheme: ps.SM) -> Peer:
    """Evaluate the expanded metric, |s|²‖h‖² - 2 Re(s* hᴴy), as one matrix product."""
    s = scheme.points
    weights = np.array([abs(s) ** 2, -2 * s.real, -2 * s.imag], np.float32)

    def bind_channel(h: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        conjugate = h.conj()
        terms = np.empty((*h.shape[:2], 3), np.float32)
        terms[..., 0] = np.einsum("ntr,ntr->nt", conjugate, h).real

        def detect(y: np.ndarray) -> np.ndarray:
            terms[..., 1:] = (conjugate @ y[..., None]).view(np.float32)
            return (terms.reshape(-1, 3) @ weights).reshape(len(h), -1).argmin(axis=1)

        return detect

    return _create_peer(scheme, bind_channel)


def _create_sionna_receiver(
    scheme: ps.SM, n0: float = 1.0
) -> Callable[[np.ndarray], Callable[..., Any]]:
    """Return h -> y -> logits: Sionna's ML detector, with the antennas on a batch axis."""
    import torch
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import MaximumLikelihoodDetector

    torch.set_num_threads(1)
    points = torch.tensor(scheme.points, dtype=torch.complex64)
    constellation = Constellation("custom", scheme.bit_fields["symbol"], points=points)
    detector = MaximumLikelihoodDetector("symbol", "maxlog", 1, constellation=constellation)
    noise_covariance = n0 * torch.eye(N_R, dtype=torch.complex64)

    def bind_channel(h: np.ndarray) -> Callable[[np.ndarray], Any]:
        columns = torch.from_numpy(h.copy())[..., None]

        @torch.inference_mode()
        def compute_logits(y: np.ndarray) -> Any:
            copies = torch.from_numpy(y)[:, None].expand(-1, scheme.n_t, -1)
            return detector(copies, columns, noise_covariance).reshape(len(h), -1)

        return compute_logits

    return bind_channel


def create_sionna_peer(scheme: ps.SM) -> Peer:
    receiver = _create_sionna_receiver(scheme)

    def bind_channel(h: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        logits = receiver(h)
        return lambda y: logits(y).argmax(dim=1).numpy()

    return _create_peer(scheme, bind_channel)


def create_sionna_llr(scheme: ps.SM, method: str, n0: float) -> Callable[..., np.ndarray]:
    """Return (y, h) -> LLRs, with the sign convention of pass_sm."""
    import torch
    from sionna.phy.mapping import SymbolLogits2LLRs

    receiver = _create_sionna_receiver(scheme, n0)
    to_bits = SymbolLogits2LLRs({"exact": "app", "max-log": "maxlog"}[method], scheme.eta)

    @torch.inference_mode()
    def compute_llr(y: np.ndarray, h: np.ndarray) -> np.ndarray:
        y = y.astype(np.complex64)
        h = h.astype(np.complex64).transpose(0, 2, 1)
        return -to_bits(receiver(h)(y)[:, None])[:, 0].numpy()

    return compute_llr
