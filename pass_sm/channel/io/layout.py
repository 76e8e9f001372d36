"""The layout of an array: one name for each axis, from the caller or from a convention."""

import itertools
import math
from typing import Literal

import numpy as np

type Shape = tuple[int, ...]
type Axes = tuple[str, ...]
# "numpy" has the realisations first, and "matlab" last. "cells" is MATLAB's order after a first
# axis over a cell array. "scipy" is a MAT-file from savemat, whose users often keep NumPy's order.
# "hdf5" is NumPy's order, unless MATLAB's h5write has reversed the axes.
type Convention = Literal["numpy", "matlab", "cells", "scipy", "hdf5"]

AXIS_NAMES = REALISATION, RX, TX, PATH, COMPLEX = "realisation", "rx", "tx", "path", "complex"
# An axis that is longer than these is more likely to count realisations.
_TYPICAL_N_R = 8
_MAX_TYPICAL_N_R = 16
_MAX_TYPICAL_N_T = 128
_MATLAB_LAYOUTS = (REALISATION, PATH, TX, RX), (RX, TX, PATH, REALISATION)  # path gains, QuaDRiGa
_DEEPMIMO_AND_SIONNA_LAYOUTS = (
    (REALISATION, RX, TX, REALISATION),
    (REALISATION, RX, TX, PATH),
    (REALISATION, RX, TX, PATH, REALISATION),
    (REALISATION, RX, REALISATION, TX, PATH, REALISATION),
    (REALISATION, REALISATION, RX, REALISATION, TX, PATH, REALISATION),
    (REALISATION, REALISATION, RX, REALISATION, TX, REALISATION, REALISATION),
)


def compute_lengths(shape: Shape, axes: Axes) -> Shape:
    """Return the total length of the axes of each name in `AXIS_NAMES`."""
    return tuple(math.prod(n for k, n in enumerate(shape) if axes[k] == a) for a in AXIS_NAMES)


def arrange_axes(source: str, values: np.ndarray, convention: Convention, axes: Axes) -> np.ndarray:
    """Return `values` with shape (realisations, n_r, n_t). Paths are summed."""
    is_real = not np.iscomplexobj(values)
    shape = values.shape
    if convention not in ("numpy", "hdf5"):
        shape += (1,) * (len(axes) - values.ndim)  # MATLAB drops trailing axes of length 1
    has_valid_names = set(axes) <= set(AXIS_NAMES) and max(map(axes.count, (RX, TX, COMPLEX))) < 2
    has_parts = is_real and (2, COMPLEX) in zip(shape, axes, strict=False)
    if not has_valid_names or len(axes) != len(shape) or has_parts != (COMPLEX in axes):
        raise ValueError(
            f"axes must name each axis of {source}, got {axes}. The names are 'realisation', "
            "'path', and once each 'rx', 'tx' and 'complex', which is for a real array's axis of "
            f"length 2. Give {suggest_axes(values.shape, convention, is_real)}"
        )
    order = sorted(range(len(axes)), key=lambda index: AXIS_NAMES.index(axes[index]))
    values = values.reshape(shape).transpose(order).reshape(compute_lengths(shape, axes))
    values = values.sum(axis=3, dtype=complex) if PATH in axes else values[:, :, :, 0]
    return values[..., 0] + 1j * values[..., 1] if has_parts else values[..., 0]


def infer_axes(source: str, values: np.ndarray, convention: Convention) -> Axes:
    """Return the conventional layout of a complex array. Raise `ValueError` if it is ambiguous."""
    is_real = not np.iscomplexobj(values)
    if not is_real and values.ndim in (2, 3):
        axes = _list_layouts(values.ndim, convention)[0]
        if not _is_ambiguous(values.shape, axes, convention):
            return axes
    reason = "may have its axes in more than one order. To say which"
    if is_real:
        reason = "is real, so it may hold magnitudes, decibels or parts. Save the complex channel. "
        reason += "If these are its linear entries, or their real and imaginary parts"
    raise ValueError(f"{source} {reason}, give {suggest_axes(values.shape, convention, is_real)}")


def _is_ambiguous(shape: Shape, axes: Axes, convention: Convention) -> bool:
    count, n_r, n_t, *_ = compute_lengths(shape, axes)
    if convention == "cells" and len(shape) == 3:
        return False
    if convention == "hdf5" and n_r == n_t > 1:
        return True
    if convention == "scipy" and len(shape) == 3:  # the last axis may count pinches
        is_array_size = count <= _MAX_TYPICAL_N_T and count % _TYPICAL_N_R == 0
        if is_array_size or count <= (_MAX_TYPICAL_N_R if n_r > n_t else _TYPICAL_N_R):
            return True
    max_n_r = count if count == n_t else max(count, _TYPICAL_N_R)
    if count == 1:
        max_n_r = min(max(n_t, _TYPICAL_N_R), _MAX_TYPICAL_N_R)
    return n_r > max_n_r or n_t > max(count, _MAX_TYPICAL_N_T)


def _list_layouts(rank: int, convention: Convention) -> list[Axes]:
    """Return the layouts in common use with `rank` axes, the conventional one first."""
    extra = (REALISATION,) * (rank - 2)
    layouts = [*_DEEPMIMO_AND_SIONNA_LAYOUTS, *_MATLAB_LAYOUTS, (*extra, RX, TX), (*extra, TX, RX)]
    if convention in ("matlab", "scipy"):
        layouts = [*_MATLAB_LAYOUTS, (RX, TX, *extra), *layouts]
    layouts += [(REALISATION, TX), (RX, TX, *extra), *itertools.permutations(AXIS_NAMES[:3], rank)]
    return [axes for axes in layouts if len(axes) == rank]


def suggest_axes(shape: Shape, convention: Convention, is_real: bool = False, n_t: int = 0) -> str:
    """Format the three likeliest layouts as arguments, for `n_t` pinches if that is given."""
    layouts = _list_layouts(len(shape), convention)
    for index, length in enumerate(shape):
        if is_real and length == 2 and len(shape) > 2:
            axes = _list_layouts(len(shape) - 1, convention)[0]
            if len(shape) == 3 and shape[0] > _TYPICAL_N_R:
                axes = REALISATION, TX
            layouts.insert(0, (*axes[:index], COMPLEX, *axes[index:]))
    sizes = {axes: compute_lengths(shape, axes)[:3] for axes in layouts}
    is_unlikely = {axes: rx > _TYPICAL_N_R or tx == 1 for axes, (_, rx, tx) in sizes.items()}
    suggestions: dict[Axes, str] = {}  # axes of length 1 do not distinguish two layouts
    for axes in sorted(sizes, key=is_unlikely.__getitem__):
        if n_t in (0, sizes[axes][2]):
            long_axes = tuple(itertools.compress(axes, np.greater(shape, 1)))
            suggestions.setdefault(long_axes, f"axes={axes} for {sizes[axes]}")
    return ", or ".join(list(suggestions.values())[:3])
