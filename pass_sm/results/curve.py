"""A BER curve, with all that is needed to compute it again."""

import contextlib
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray
from tabulate import tabulate

from .._utils import files
from .._utils.validation import (
    Floats,
    Integers,
    check_boolean,
    check_choice,
    check_instance,
    check_integer,
    check_real,
    check_seed,
    check_snr,
    make_read_only,
)
from .._version import __version__
from ..channel import Channel
from ..channel.base import check_channel
from ..channel.link import create_link
from ..codebook import Scheme
from ..codebook.base import BITS, check_errors, check_scheme
from ..detector.hard import DETECTORS
from .crossing import interpolate_crossing
from .estimate import Estimate
from .labels import format_errors, format_rate_name
from .serialization import decode, encode, to_built_in

FORMAT = "pass_sm curve"
FORMAT_VERSION = 5
SUFFIXES = (".json", ".csv", ".mat")
MONTE_CARLO = "monte-carlo"
IMPORTANCE = "importance"
UNION_BOUND = "union-bound"
UNCONFIRMED = (
    "unconfirmed: tempering's two searches disagree, or were too few. Raise max_symbols, or try "
    "other seeds"
)

_COLUMNS = {
    "snr_db": float,
    "ber": float,
    "stderr": float,
    "upper_limit": bool,
    "symbols": np.int64,
    "method": str,
    "tempered": bool,
}
_POINT_DEFAULTS = {"tempered": False, "unconfirmed": False}  # for files before version 4


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """BER against SNR, from `simulate`, `union_bound` or `load`.

    The arrays are read-only, and in the order in which the SNRs were asked for.
    ``print(curve)`` gives a table.
    """

    scheme: Scheme
    """The scheme that was given."""
    channel: Channel
    """The channel that was given. In a loaded curve, a custom one is a record of its draws."""
    snr_db: Floats
    """Transmit E_s/N_0, with N_0 the variance of the complex noise at one antenna."""
    ber: Floats
    """The estimate, or where `upper_limit` is set, a 95 % upper limit. Never 0.

    It is the rate that `errors` names.
    """
    stderr: Floats
    """The standard error of `ber`. An upper limit has its own value here; an exact bound has 0."""
    upper_limit: NDArray[np.bool_]
    """Where no errors, or too few to estimate from, were seen."""
    symbols: Integers
    """The symbols that were detected at each point. For a bound, the sent words examined."""
    method: NDArray[np.str_]
    """``"monte-carlo"``, ``"importance"`` or ``"union-bound"`` for each point."""
    seed: int
    """The seed that was given."""
    settings: dict[str, Any]
    """The other arguments of the call that made the curve."""
    version: str = __version__
    """The version of pass_sm that computed it."""
    tempered: Any = False
    """Where the estimate rests on tempering, a search that proves nothing about what it missed.

    It is all False in a curve from before version 1.3, which did not record it.
    """
    _unconfirmed: Any = False  # tempered points that have not converged, whatever their error
    _link: Any = None  # records a custom channel as it was in the run, since its code may change

    def __post_init__(self) -> None:
        link = self._link
        if link is None or link.scheme is not self.scheme or link.channel is not self.channel:
            vars(self)["_link"] = create_link(self.scheme, self.channel)
        n = len(self.ber)
        for name in ("tempered", "_unconfirmed"):
            flags = np.asarray(getattr(self, name), bool)  # `replace` may have dropped points
            vars(self)[name] = flags if flags.shape == (n,) else np.full(n, flags.any())
        for name, dtype in _COLUMNS.items():
            vars(self)[name] = make_read_only(np.array(getattr(self, name), dtype))

    @property
    def errors(self) -> str | list[str]:
        """Whether `ber` counts ``"bits"``, ``"words"``, or some of the scheme's bit fields."""
        return self.settings.get("errors", BITS)

    @property
    def converged(self) -> NDArray[np.bool_]:
        """Where the estimate met `rel_error`, which a limit does not, or none was asked for.

        A tempered point must also have been confirmed by a second search.
        """
        rel_error = self.settings.get("rel_error")
        is_precise = rel_error is None or ~self.upper_limit & (self.stderr <= rel_error * self.ber)
        return make_read_only(is_precise & ~self._unconfirmed)

    @property
    def received_snr_db(self) -> Floats:
        """The mean SNR at one receive antenna, `snr_db` plus E‖Hx‖² / N_r in dB."""
        return self.snr_db + self._link.received_gain_db

    @property
    def ebn0_db(self) -> Floats:
        """Transmit E_b/N_0, which is `snr_db` less 10·log10(η)."""
        return self.snr_db - 10 * math.log10(self.scheme.eta)

    def snr_at(self, ber: float, *, warn: bool = True) -> float:
        """Return the SNR in dB at which the curve first falls to `ber`, never extrapolated.

        Args:
            ber: A rate between those of two estimated points.
            warn: As for `crossing`.
        """
        return self.crossing(ber, warn=warn).value

    def crossing(self, ber: float, *, warn: bool = True) -> Estimate:
        """Return `snr_at` with its standard error.

        The error covers the points' own errors and the interpolation between them. `ValueError`
        is raised if the grid is too coarse to interpolate to about 0.3 dB, or if either point is
        an unconfirmed tempered one. Steps of 2 dB suit most curves, and `required_snr` needs no
        grid.

        Args:
            ber: A rate between those of two estimated points.
            warn: False accepts a coarse grid, and the standard error then covers it.

        Returns:
            An `Estimate`, in dB.
        """
        ber = check_real("ber", ber, 0, 1, strict=True)
        _, order = np.unique(self.snr_db, return_index=True)
        order = order[~self.upper_limit[order]]
        snr_db = self.snr_db[order]
        rates = self.ber[order]
        max_rate = 2.0 ** (self.scheme.eta - 1) if self.method[0] == UNION_BOUND else 1.0
        for k in np.flatnonzero((rates[:-1] >= ber) & (ber >= rates[1:]) & (np.diff(rates) < 0)):
            interval = f"its points at {snr_db[k]:g} and {snr_db[k + 1]:g} dB"
            if self._unconfirmed[order[k : k + 2]].any():
                raise ValueError(f"the curve crosses {ber:g} between {interval}: {UNCONFIRMED}")
            result = interpolate_crossing(int(k), snr_db, rates, self.stderr[order], ber, max_rate)
            if warn and result.is_grid_too_coarse:
                raise ValueError(
                    f"the grid is too coarse to find where the curve crosses {ber:g}, since it may "
                    f"bend between {interval}. Use a finer grid there, such as steps of 2 dB, or "
                    "use required_snr"
                )
            return Estimate(result.snr_db, math.hypot(result.noise_db, result.grid_db))
        span = f"spans {rates.min():.3g} to {rates.max():.3g}" if rates.size else "has only limits"
        raise ValueError(
            f"ber must lie between two estimated points, got {ber:g} and the curve {span}; "
            "widen snr_db or raise max_symbols"
        )

    def rows(self) -> list[dict[str, Any]]:
        """Return one flat record for each point, as ``pandas.DataFrame`` takes them."""
        scheme = self.scheme
        sizes = "eta", "n_wg", "n_p", "a_wg", "a_p", "m"
        link_columns = {
            "name": scheme.name,
            "scheme": repr(scheme),
            "channel": repr(self.channel),
            **{key: getattr(scheme, key, None) for key in sizes},
            "n_r": self._link.n_r,
            "k_db": getattr(self.channel, "k_db", None),
        }
        rows = []
        for point, is_converged in zip(self._list_points(), self.converged.tolist(), strict=True):
            last_columns = {
                "detector": self.settings.get("detector", "ml"),
                "seed": self.seed,
                "version": self.version,
                "converged": is_converged,
                "errors": format_errors(self.errors),
                "tempered": point.pop("tempered"),
            }
            rows.append(link_columns | point | last_columns)
        return rows

    def save(self, path: files.PathLike) -> None:
        """Write ``.json``, which `load` reads back, or export ``.csv`` or MATLAB's ``.mat``.

        A JSON file holds all the matrices of a `Measured` channel, so sharing the file shares
        them. The two exports do not.

        Args:
            path: The file to write. Its suffix picks the format.
        """
        file, suffix = files.check_suffix("path", path, SUFFIXES)
        if suffix == ".json":
            files.write_json(file, to_document(self))
        elif suffix == ".csv":
            files.write_csv(file, self.rows())
        else:
            variables: dict[str, Any] = {name: getattr(self, name) for name in _COLUMNS}
            variables |= {
                "method": self.method.astype(object),
                "symbols": self.symbols.astype(float),  # MATLAB's integers round in arithmetic
                "converged": self.converged,
                "scheme": repr(self.scheme),
                "channel": repr(self.channel),
                "seed": np.uint64(self.seed),
                "errors": format_errors(self.errors),
                "settings": {key: _to_matlab(value) for key, value in self.settings.items()},
                "version": self.version,
                "format_version": files.EXPORT_VERSION,
            }
            content = io.BytesIO()
            scipy.io.savemat(content, variables, oned_as="column")
            files.write_atomically(file, content.getvalue())

    def _list_points(self) -> list[dict[str, Any]]:
        columns = [getattr(self, name).tolist() for name in _COLUMNS]
        return [dict(zip(_COLUMNS, point, strict=True)) for point in zip(*columns, strict=True)]

    def _get_identity(self) -> tuple[Any, ...]:
        """Return what `load` restores, except the version."""
        parts = to_built_in(self.scheme), to_built_in(self._link.built_in_channel)
        return parts, self.seed, self.settings, self._list_points(), self._unconfirmed.tolist()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self._get_identity() == other._get_identity()

    def __repr__(self) -> str:
        title = f"{self.scheme!r} in {self.channel!r}"
        if self.settings.get("detector", "ml") not in DETECTORS:
            title += f", detector {self.settings['detector']}"
        rows = []
        columns = self._list_points(), self.received_snr_db, self.converged, self._unconfirmed
        for point, received_db, is_converged, is_unconfirmed in zip(*columns, strict=True):
            snr_db, ber, stderr, is_limit, symbols, method, is_tempered = point.values()
            if is_tempered:
                method += ", tempered"
            if not (is_converged or is_limit):
                reason = "unconfirmed" if is_unconfirmed else f"±{100 * stderr / ber:.2g} %"
                method += f"  not converged: {reason}"
            cells = (f"< {ber:.2e}", "95 % limit") if is_limit else (f"{ber:.2e}", f"{stderr:.1e}")
            rows.append((f"{snr_db:g}", f"{received_db:.1f}", *cells, f"{symbols:,}", method))
        rate_name = format_rate_name(self.errors, short=True)
        headers = "SNR, dB", "received", rate_name, "std. error", "symbols", "method"
        table = tabulate(rows, headers, "plain", disable_numparse=True, colalign=["right"] * 5)
        return f"{title}\n{table}"


def _to_matlab(setting: Any) -> Any:
    if isinstance(setting, list):
        return np.array(setting, object)
    return [] if setting is None else setting


def is_confirmed(curve: Curve) -> bool:
    return not curve._unconfirmed.any()


def to_document(curve: Curve) -> dict[str, Any]:
    flags = zip(curve.converged.tolist(), curve._unconfirmed.tolist(), strict=True)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": curve.version,
        "scheme": encode(curve.scheme),
        "channel": encode(curve._link.built_in_channel),
        "seed": curve.seed,
        "settings": curve.settings,
        "points": [
            point | {"converged": converged, "unconfirmed": unconfirmed}
            for point, (converged, unconfirmed) in zip(curve._list_points(), flags, strict=True)
        ],
    }


@contextlib.contextmanager
def open_document(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a saved curve's JSON. An exception in the block is reported as damage to the file."""
    document = files.read_json(path, FORMAT, FORMAT_VERSION)
    try:
        yield document
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is a damaged {FORMAT}: {reason}") from None


def _check_settings(value: object, scheme: Scheme) -> dict[str, Any]:
    settings = check_instance("settings", value, dict, "an object")
    if settings.get("rel_error") is not None:
        check_real("rel_error", settings["rel_error"], 0, 1)
    if "errors" in settings:
        settings["errors"] = check_errors(scheme, settings["errors"])
    check_instance("detector", settings.get("detector", "ml"), str, "a name")
    return settings


def load(path: files.PathLike) -> Curve:
    """Read a curve that ``curve.save("name.json")`` or a results directory holds.

    A file that is cut short, foreign or from a newer format raises `ValueError`.

    Args:
        path: The ``.json`` file.

    Returns:
        The `Curve`, with its scheme, channel and settings.
    """
    with open_document(files.check_path("path", path)) as document:
        points = [_POINT_DEFAULTS | point for point in document["points"]]

        def read_column(key: str, check: Callable, *limits: Any, **options: Any) -> Any:
            return [check(key, point[key], *limits, **options) for point in points]

        scheme = check_scheme(decode(document["scheme"]))
        return Curve(
            scheme=scheme,
            channel=check_channel(decode(document["channel"])),
            snr_db=check_snr([point["snr_db"] for point in points]),
            ber=read_column("ber", check_real, 0, math.inf, strict=True),
            stderr=read_column("stderr", check_real, 0, math.inf),
            upper_limit=read_column("upper_limit", check_boolean),
            symbols=read_column("symbols", check_integer, 0),
            method=read_column("method", check_choice, (MONTE_CARLO, IMPORTANCE, UNION_BOUND)),
            seed=check_seed(document["seed"]),
            settings=_check_settings(document["settings"], scheme),
            version=check_instance("version", document["version"], str, "text"),
            tempered=read_column("tempered", check_boolean),
            _unconfirmed=read_column("unconfirmed", check_boolean),
        )
