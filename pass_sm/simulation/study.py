"""Many schemes in many channels, in one call."""

from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from .._utils.files import PathLike, check_suffix, write_csv
from .._utils.validation import check_instance
from ..channel import Channel
from ..channel.link import bind_channel
from ..codebook.base import BITS, MAX_MONTE_CARLO_ETA, ErrorSpec, Scheme
from ..results.curve import Curve
from ..results.diagnostics import warn_if_imprecise
from .options import MAX_SYMBOLS, CustomDetector, Options
from .simulate import compute_curves, create_ber_sweep

MAX_CURVES = 100_000


class Study(list[dict[str, Any]]):
    """A tidy table: a list with one record for each scheme, channel and SNR.

    ``pandas.DataFrame(study)`` takes it as it is.
    """

    curves: dict[tuple[Any, Any], Curve]
    """The curves by (scheme, channel), or by their labels where you gave labels."""

    def save(self, path: PathLike) -> None:
        """Export the table as ``.csv``.

        Args:
            path: The file to write.
        """
        write_csv(check_suffix("path", path, [".csv"])[0], self)


def study(
    schemes: Scheme | Iterable[Scheme] | Mapping[Any, Scheme],
    channels: Channel | Iterable[Channel] | Mapping[Any, Channel],
    snr_db: ArrayLike,
    *,
    seed: int = 0,
    rel_error: float | None = 0.05,
    max_symbols: int = MAX_SYMBOLS,
    method: str = "auto",
    detector: str | CustomDetector = "ml",
    list_size: int | None = None,
    errors: ErrorSpec = BITS,
    min_ber: float | None = None,
    executor: Executor | None = None,
    results: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate every scheme in every channel. All are checked before any is run.

    Each curve is that of `simulate` with the same arguments, number for number.

    Args:
        schemes: One, a list, or a dict whose keys label them in the table.
        channels: Likewise.
        snr_db: Transmit E_s/N_0, one value or many, for every curve.
        seed: All the curves use it, and so may share random numbers.
        rel_error: As for `simulate`.
        max_symbols: As for `simulate`.
        method: As for `simulate`.
        detector: As for `simulate`. A function of yours serves every scheme, so call `study` once
            for each if it knows only one.
        list_size: As for `simulate`.
        errors: As for `simulate`.
        min_ber: As for `simulate`.
        executor: As for `simulate`.
        results: A directory that keeps each curve. A later call computes only those that it lacks.
        progress: As for `simulate`.

    Returns:
        A `Study`, which is a table of all the points and also holds each `Curve`.

    >>> from pass_sm import SM, Rayleigh
    >>> table = study(SM(1, 4, 4), {"two": Rayleigh(2), "four": Rayleigh(4)}, [0, 10])
    >>> [(row["channel"], row["snr_db"]) for row in table]
    [('two', 0.0), ('two', 10.0), ('four', 0.0), ('four', 10.0)]
    """
    options = Options(
        seed=seed,
        rel_error=rel_error,
        max_symbols=max_symbols,
        method=method,
        detector=detector,
        list_size=list_size,
        errors=errors,
        min_ber=min_ber,
        executor=executor,
        results=results,
        progress=progress,
    )
    labelled_schemes = _label_items("schemes", schemes, Scheme)
    labelled_channels = _label_items("channels", channels, Channel)
    if len(labelled_schemes) * len(labelled_channels) > MAX_CURVES:
        raise ValueError(
            f"schemes × channels must be at most {MAX_CURVES}, "
            f"got {len(labelled_schemes)} × {len(labelled_channels)}"
        )
    sweeps = {}
    for scheme_label, scheme in labelled_schemes.items():
        for channel_label, channel in labelled_channels.items():
            link = bind_channel(scheme, channel, MAX_MONTE_CARLO_ETA)
            sweeps[scheme_label, channel_label] = create_ber_sweep(link, snr_db, options)
    curves = compute_curves(list(sweeps.values()), options)
    warn_if_imprecise(curves)
    table = Study()
    table.curves = dict(zip(sweeps, curves, strict=True))
    names = _format_labels(labelled_schemes) | _format_labels(labelled_channels)
    for (scheme_label, channel_label), curve in table.curves.items():
        labels = {"scheme": names[scheme_label], "channel": names[channel_label]}
        table.extend(row | labels for row in curve.rows())
    return table


def _format_labels(labels: Iterable[Any]) -> dict[Any, Any]:
    """Map a scheme or a channel to unique text, and any other label to itself."""
    names = {}
    counts = Counter[str]()
    for label in labels:
        names[label] = label
        if isinstance(label, Scheme | Channel):
            text = repr(label)
            counts[text] += 1
            names[label] = text if counts[text] == 1 else f"{text} #{counts[text]}"
    return names


def _label_items[T](name: str, items: Any, kind: type[T]) -> dict[Any, T]:
    """Return one item, several or a mapping as a mapping. An item is its own default label."""
    if isinstance(items, str) or not isinstance(items, Iterable):
        items = [items]
    pairs = items.items() if isinstance(items, Mapping) else [(item, item) for item in items]
    noun = kind.__name__.lower()
    if not pairs:
        raise ValueError(f"{name} must hold at least one {noun}, got none")
    return {
        label: check_instance(name, item, kind, f"one or more {noun}s") for label, item in pairs
    }
