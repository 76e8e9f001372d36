"""Hard-decision detectors, which return the codebook row for each received vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import detection, pruned
from .._kernels.simd import allocate_tiles
from .._utils.validation import Complexes, Floats, Integers, check_choice, check_integer, check_size
from ..codebook import QSM, Scheme
from ..codebook.base import check_searchable
from .observations import Observations

DETECTORS = ("ml", "exhaustive", "pruned", "decoupled", "list")
MAX_CANDIDATES = 2**14  # levels × pinches, which the QSM searches sort for every symbol
_MAX_LIST_SIZE = 2**62


def detect(
    scheme: Scheme, y: ArrayLike, h: ArrayLike, method: str = "ml", *, list_size: int | None = None
) -> Integers:
    """Decide which codeword x gave y = h x + n. Any factor √E_s belongs in `h`.

    The first three methods all return argmin ‖y - h x‖². They can differ only on a tie.

    * ``"ml"``: compiled and structured, the fastest on a processor.
    * ``"exhaustive"``: the paper's equation, in plain NumPy.
    * ``"pruned"``: skips candidates that cannot be the minimum, and so needs the fewest operations.
    * ``"decoupled"``: the paper's two independent searches for QSM. It is not ML, and errs
      even without noise.
    * ``"list"``: for QSM, ranks the candidates of the decoupled search, and checks the best of
      them jointly with the other branch.

    Args:
        scheme: The scheme that was sent, up to η = 20. The last three methods take any QSM of up
            to 16 384 levels × pinches, such as ``QSM(16, 256, 16)``.
        y: Received vectors, shape (..., n_r).
        h: Channel matrices, shape (..., n_r, n_t). The leading axes broadcast with those of `y`.
        method: One of the five above.
        list_size: For ``"list"``. None lets the list grow until no other candidate is better,
            which is the pruned search, and exact. A fixed size is cheaper, but has an error floor.

    Returns:
        Codebook rows, shape (...). ``scheme.bits(rows)`` gives their bits.

    >>> from pass_sm import QSM, Rayleigh
    >>> scheme = QSM(2, 4, 4)
    >>> h = Rayleigh().sample(scheme, 3)
    >>> detect(scheme, h @ scheme.codebook[42], h)
    array([42, 42, 42])
    """
    observations = Observations(scheme, y, h)
    list_size = check_detector("method", scheme, observations.n_r, method, list_size)
    match method, scheme:
        case "ml", _:
            words = _detect_structured(scheme, observations)
        case "exhaustive", _:
            words = _detect_exhaustive(scheme, observations)
        case "decoupled", QSM() as qsm:
            words = _detect_decoupled(qsm, observations)
        case _:
            words, _ = _detect_pruned(scheme, observations, list_size)
    return words.reshape(observations.shape)


@dataclass(frozen=True, eq=False)
class Operations:
    """The operations that a search performed per received vector. Each array has shape (...)."""

    arithmetic: Integers
    """Real multiplications and additions, as in Table II. A division or a root counts as one."""
    comparisons: Integers
    """Comparisons and roundings of real numbers, which Table II leaves out."""

    @property
    def total(self) -> Integers:
        """The sum of `arithmetic` and `comparisons`."""
        return self.arithmetic + self.comparisons


def count_operations(
    scheme: Scheme,
    y: ArrayLike,
    h: ArrayLike,
    method: str = "pruned",
    *,
    list_size: int | None = None,
) -> Operations:
    """Run the ``"pruned"`` or ``"list"`` detector, and count the operations that it performs.

    The arguments are those of `detect`. The other detectors do the same work for every
    vector, and `complexity` gives it.

    Returns:
        `Operations`, with one count for each received vector.
    """
    check_choice("method", method, ("pruned", "list"))
    observations = Observations(scheme, y, h)
    list_size = check_detector("method", scheme, observations.n_r, method, list_size)
    _, operations = _detect_pruned(scheme, observations, list_size)
    return operations


def check_detector(
    name: str, scheme: Scheme, n_r: int, detector: str, list_size: int | None
) -> int | None:
    """Check that `detector`, passed as the parameter `name`, supports `scheme`.

    Returns:
        The validated `list_size`.
    """
    check_choice(name, detector, DETECTORS)
    if list_size is not None and detector != "list":
        raise ValueError(f"list_size={list_size!r} needs {name}='list', got {detector!r}")
    if isinstance(scheme, QSM) and detector not in ("ml", "exhaustive"):
        _check_qsm_search(name, scheme, detector)
        return (
            None if list_size is None else check_integer("list_size", list_size, 1, _MAX_LIST_SIZE)
        )
    check_searchable(scheme)
    if detector in ("decoupled", "list"):
        raise ValueError(f"{name}={detector!r} needs a QSM scheme, got {scheme!r}; use 'ml'")
    if detector == "pruned" and scheme.stream_parts:
        raise ValueError(f"{name}='pruned' cannot search {scheme!r}; use 'ml', which is exact too")
    if detector == "exhaustive":
        entries = 2**scheme.eta * max(scheme.n_t, n_r)
        check_size(f"{name}='exhaustive' for {scheme!r}", entries, "use 'ml', which is exact too")
    return None


def _check_qsm_search(name: str, scheme: QSM, detector: str) -> None:
    n_re = len(scheme.kernel_grid.levels_re)
    n_im = len(scheme.kernel_grid.levels_im)
    if detector == "decoupled" and n_re * n_im != scheme.m:
        raise ValueError(
            f"{name}='decoupled' needs a rectangular constellation, got {scheme!r}; use 'list'"
        )
    candidates = scheme.n_t // 2 * (n_re + n_im)
    if candidates > MAX_CANDIDATES:
        raise ValueError(
            f"{name}={detector!r} has a limit of {MAX_CANDIDATES} levels × pinches, "
            f"got {candidates} for {scheme!r}; use 'ml' up to eta = 20, or a custom detector"
        )


def _detect_structured(scheme: Scheme, observations: Observations) -> Integers:
    layout = scheme.kernel_layout
    h_tiles = allocate_tiles(scheme.n_t, observations.n_r, 2)
    buffers = detection.ReceiverBuffers.create(layout, observations.n_r)
    words = np.empty(observations.size, int)
    for block, y, h in observations.iter_blocks():
        detection.detect_batch(layout, y, h, h_tiles, buffers, words[block])
    return words


def _compute_metrics(y: Complexes, signals: Complexes) -> Floats:
    """Return ‖y - signal‖², shape (n, k), for y (n, n_r) and n·n_r·k entries of `signals`."""
    residuals = y[..., None] - signals.reshape(*y.shape, -1)
    return (residuals.real**2 + residuals.imag**2).sum(axis=1)


def _detect_exhaustive(scheme: Scheme, observations: Observations) -> Integers:
    words = np.empty(observations.size, int)
    for block, y, h in observations.iter_blocks(2**scheme.eta):
        signals = h.reshape(-1, scheme.n_t) @ scheme.codebook.T
        words[block] = _compute_metrics(y, signals).argmin(axis=1)
    return words


def _detect_decoupled(scheme: QSM, observations: Observations) -> Integers:
    """Search each branch with the other as noise, and select the pair of least summed metric."""
    grid = scheme.kernel_grid
    n_re = len(grid.levels_re)
    n_im = len(grid.levels_im)
    symbols = np.argsort(grid.cells).reshape(n_re, n_im)  # by in-phase and quadrature level
    words = np.empty(observations.size, int)
    for block, y, h in observations.iter_blocks(scheme.n_t * n_re):
        columns = h.reshape(-1, 2, scheme.n_p, 1)  # axis 1: the two waveguides of a pair
        shape = len(y), scheme.n_wg // 2, -1  # vector, pair, and pinch with level
        metrics_re = _compute_metrics(y, columns[:, 0] * grid.levels_re).reshape(shape)
        metrics_im = _compute_metrics(y, columns[:, 1] * (1j * grid.levels_im)).reshape(shape)
        pair = (metrics_re.min(axis=2) + metrics_im.min(axis=2)).argmin(axis=1)
        pair_index = np.arange(len(y)), pair
        p_re, level_re = np.divmod(metrics_re[pair_index].argmin(axis=1), n_re)
        p_im, level_im = np.divmod(metrics_im[pair_index].argmin(axis=1), n_im)
        pattern = (pair * scheme.n_p + p_re) * scheme.n_p + p_im
        words[block] = pattern * scheme.m + symbols[level_re, level_im]
    return words


def _detect_pruned(
    scheme: Scheme, observations: Observations, list_size: int | None
) -> tuple[Integers, Operations]:
    """Run the pruned search, or the list search if `list_size` is set."""
    n_r = observations.n_r
    results = np.zeros((observations.size, 3), int)
    for block, y, h in observations.iter_blocks():
        columns = h.mT.copy()
        real_views = y.view(float), columns.view(float)
        if isinstance(scheme, QSM):
            is_quadrature = np.arange(scheme.n_t) // scheme.n_p % 2 == 1
            columns[:, is_quadrature] *= 1j
            buffers = pruned.BranchBuffers.create(scheme.kernel_grid, scheme.n_wg, scheme.n_p, n_r)
            pruned.search_branches(buffers, *real_views, list_size or 0, results[block])
        else:
            scratch = np.empty((scheme.kernel_layout.span + 1, 2 * n_r))
            pruned.search_patterns(scheme.kernel_layout, *real_views, scratch, results[block])
    arithmetic, comparisons, words = results.T.copy()
    shape = observations.shape
    return words, Operations(arithmetic.reshape(shape), comparisons.reshape(shape))
