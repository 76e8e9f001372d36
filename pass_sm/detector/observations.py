"""Validation, broadcasting and batching of received vectors and their channel matrices."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import Complexes, Floats, check_array, check_size
from ..channel.base import MAX_MATRIX
from ..codebook.base import Scheme, check_scheme

BLOCK_ENTRIES = 2**18  # complex numbers in a working array

Shape = tuple[int, ...]


def _broadcast(*shapes: Shape) -> Shape | None:
    """Return the broadcast shape, or None if the shapes are incompatible."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def _has_column_vectors(y_shape: Shape, h_shape: Shape) -> bool:
    """Return whether y is (..., n_r, 1). If n_r is 1, that shape also matches (..., n_r)."""
    n_r = h_shape[-2]
    if y_shape[-2:] != (n_r, 1):
        return False
    shape_as_rows = _broadcast(y_shape[:-1], h_shape[:-2])
    if n_r > 1 or shape_as_rows is None:
        return True
    shape_as_columns = _broadcast(y_shape[:-2], h_shape[:-2])
    if shape_as_columns is None or len(y_shape) < len(h_shape) or math.prod(shape_as_rows) == 1:
        return False
    # Interpreted as rows, y = h @ x[..., None] would pair every y with every h.
    raise ValueError(
        f"y of shape {y_shape} with h of shape {h_shape} is ambiguous: it may hold column vectors, "
        f"with results of shape {shape_as_columns}, or rows, with results of shape "
        f"{shape_as_rows}. Pass y[..., 0] for columns, or give h one more axis than y for rows"
    )


class Observations:
    """Received vectors y (..., n_r) or (..., n_r, 1), and channel matrices h (..., n_r, n_t).

    Attributes:
        shape: The broadcast shape of the leading axes of y and h.
        size: The number of received vectors after broadcasting.
    """

    def __init__(self, scheme: Scheme, y: ArrayLike, h: ArrayLike) -> None:
        n_t = check_scheme(scheme).n_t
        y = check_array("y", y, complex)
        h = check_array("h", h, complex)
        if h.ndim < 2 or h.shape[-1] != n_t or not 0 < h.shape[-2] * n_t <= MAX_MATRIX:
            raise ValueError(
                f"h must have shape (..., n_r, {n_t}) with n_r * n_t from 1 to "
                f"{MAX_MATRIX}, got {h.shape}"
            )
        n_r = h.shape[-2]
        self._has_columns = _has_column_vectors(y.shape, h.shape)
        rows = y[..., 0] if self._has_columns else y
        if rows.shape[-1:] != (n_r,):
            hint = "; if each column is a vector, pass y.T" if y.shape[:1] == (n_r,) else ""
            raise ValueError(
                f"y must have shape (..., {n_r}) or (..., {n_r}, 1) to match h, got {y.shape}{hint}"
            )
        shape = _broadcast(rows.shape[:-1], h.shape[:-2])
        if shape is None:
            raise ValueError(
                f"y and h must have leading axes that broadcast, got {y.shape} and {h.shape}"
            )
        self.n_r = n_r
        self.shape = shape
        self.size = math.prod(shape)
        check_size(f"y of shape {y.shape} with h of shape {h.shape}", self.size, "split them")
        # The extra axis lets a single vector, whose `shape` is (), be indexed like a batch.
        self._y = np.broadcast_to(rows, (1, *shape, n_r))
        self._h = np.broadcast_to(h, (1, *shape, n_r, n_t))

    def broadcast_values(self, name: str, values: Floats, *item_shape: int) -> Floats:
        """Broadcast `values` to one item for each received vector, shape (size, *item_shape).

        Leading axes of length 1, and up to two trailing ones, are dropped if necessary. MATLAB
        arrays and column vectors have such axes.
        """
        shape = self.shape + item_shape
        prefer_dropping = self._has_columns and values.ndim > len(shape)
        for dropped_count in (2, 1, 0) if prefer_dropping else (0, 1, 2):
            squeezed = values.shape[: values.ndim - dropped_count]
            while len(squeezed) > len(shape) and squeezed[0] == 1:
                squeezed = squeezed[1:]
            if (
                math.prod(squeezed) == values.size
                and _broadcast(squeezed, shape) == shape
                and (not item_shape or squeezed[-1:] == item_shape)
            ):
                return np.broadcast_to(values.reshape(squeezed), shape).reshape(-1, *item_shape)
        requirement = "have" if item_shape else "be a number or"
        raise ValueError(f"{name} must {requirement} shape {shape}, got {values.shape}")

    def iter_blocks(self, column_count: int = 0) -> Iterator[tuple[slice, Complexes, Complexes]]:
        """Yield a slice of the flattened batch, and contiguous copies of its y and h.

        Neither h nor a working array (n, n_r, column_count) exceeds `BLOCK_ENTRIES`, unless n is 1.
        """
        block_size = max(1, BLOCK_ENTRIES // (self.n_r * max(self._h.shape[-1], column_count)))
        for start in range(0, self.size, block_size):
            stop = min(start + block_size, self.size)
            index = np.unravel_index(np.arange(start, stop), (1, *self.shape))
            y = np.ascontiguousarray(self._y[index])
            h = np.ascontiguousarray(self._h[index])
            yield slice(start, stop), y, h
