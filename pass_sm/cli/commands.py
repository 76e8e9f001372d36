"""The commands ``reproduce``, ``ber`` and ``design``, and their output."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.files import IMAGE_SUFFIXES, check_suffix, claim_outputs, ensure_directory, write_csv
from .._utils.validation import check_real
from ..bound import union_bound
from ..codebook import GSM, QSM, SM, Scheme
from ..detector.hard import DETECTORS
from ..optimise.design_search import design
from ..results.curve import SUFFIXES
from ..results.labels import NOISE_DBM, UNITS, compute_unit_offset_db
from ..simulation.options import METHODS
from ..simulation.simulate import simulate
from .arguments import (
    Flags,
    FlagTable,
    add_flags,
    format_flag,
    match_choice,
    parse_dbm,
    parse_integer,
    parse_number,
    parse_rel_error,
    parse_snr,
    reject_flags,
    select_flags,
    split_list,
)
from .channel import add_channel_flags, build_channel, find_input_flag

POWER_PARAMETERS = {"snr": "snr", "dbm": "power_dbm", "received": "received_snr", "ebn0": "ebn0"}
_POWER_COLUMNS = {
    "snr": "snr_db",
    "dbm": "power_dbm",
    "received": "received_snr_db",
    "ebn0": "ebn0_db",
}
_POWER_FLAGS: FlagTable = {
    "snr": (list, "X", "transmit Es/N0 in dB, before path loss: 80 85 90, or 70:2:100"),
    "power_dbm": (list, "X", "transmit power in dBm"),
    "received_snr": (list, "X", "mean SNR at one receive antenna, in dB"),
    "ebn0": (list, "X", "transmit Eb/N0 in dB"),
}
_MAX_NOISE_DBM = 300
_SCHEME_CLASSES = {"sm": SM, "gsm": GSM, "qsm": QSM}
_SCHEME_NAMES = [prefix + name for name in _SCHEME_CLASSES for prefix in ("", "1d-", "2d-")]
_SCHEME_FLAGS: FlagTable = {
    "n_wg": (parse_integer, "N", "waveguides; a 1D scheme may leave it out"),
    "n_p": (parse_integer, "N", "pinches on each waveguide"),
    "m": (parse_integer, "N", "constellation size"),
    "a_wg": (parse_integer, "N", "active waveguides, for gsm (default 1)"),
    "a_p": (parse_integer, "N", "active pinches on each, for gsm (default 1)"),
    "constellation": (("qam", "psk", "cross"), "", "(default qam)"),
}
_SIMULATION_FLAGS: FlagTable = {
    "method": (METHODS, "", "(default auto)"),
    "detector": (DETECTORS, "", "(default ml)"),
    "list_size": (parse_integer, "N", "for the list detector"),
    "errors": (list, "KIND", "bits (default), words, or the bits of a field, as pinch or symbol"),
    "min_ber": (parse_number, "X", "stop a point early once it is known to lie below"),
    "results": (str, "DIRECTORY", "save checkpoints here, and resume from them"),
}
_PRECISION_FLAGS: FlagTable = {
    "seed": (parse_integer, "N", "(default 0)"),
    "rel_error": (parse_rel_error, "X", "target standard error over BER (default 5%%)"),
    "max_symbols": (parse_integer, "N", "for each point (default 1e7)"),
}
_BOUND_FLAGS: FlagTable = {
    "bound": (bool, "", "the union bound too; c.json gets a c-bound.json"),
    "n_gc": (parse_integer, "N", "the bound's quadrature nodes (default 20)"),
}
_DESIGN_FLAGS: FlagTable = {
    "eta": (parse_integer, "N", "bits per channel use"),
    "max_n_wg": (parse_integer, "N", "the most waveguides"),
    "max_n_p": (parse_integer, "N", "the most pinches on each"),
    "max_m": (parse_integer, "N", "the largest constellation (default 1024)"),
    "ber": (parse_number, "X", "the target (default 1e-5)"),
    "constellations": (list, "NAME", "to search, from qam, psk and cross (default qam)"),
    "baselines": (bool, "", "compare with one pinch, an array, selection, Alamouti and streams"),
}
_REPRODUCE_FLAGS: FlagTable = {
    "seed": _PRECISION_FLAGS["seed"],
    "rel_error": (parse_rel_error, "X", "target standard error over BER (default 4%%)"),
}


def add_commands(subparsers: Any) -> None:
    """Add the parser of each command. Its default ``run`` is the function that runs it."""
    parser = subparsers.add_parser("reproduce", help="recompute the paper's figures and tables")
    parser.set_defaults(run=_run_reproduce)
    parser.add_argument("out", metavar="OUT", help="the output directory")
    add_flags(parser, _REPRODUCE_FLAGS)

    parser = subparsers.add_parser("ber", help="compute, print, plot and save one BER curve")
    parser.set_defaults(run=_run_ber)
    parser.add_argument(
        "scheme",
        type=partial(match_choice, _SCHEME_NAMES),
        choices=_SCHEME_NAMES,
        metavar="SCHEME",
        help="sm, gsm or qsm, or as in 2D-QSM",
    )
    add_flags(parser, _SCHEME_FLAGS, required=("n_p", "m"))
    add_flags(parser.add_mutually_exclusive_group(required=True), _POWER_FLAGS)
    add_flags(parser, _SIMULATION_FLAGS | _PRECISION_FLAGS | _BOUND_FLAGS)
    _add_output_flags(parser, "write .json, .csv or .mat; may be repeated")
    add_channel_flags(parser, "awgn")

    parser = subparsers.add_parser("design", help="find the best schemes for a budget")
    parser.set_defaults(run=_run_design)
    add_flags(parser, _DESIGN_FLAGS | _PRECISION_FLAGS, required=("eta", "max_n_wg", "max_n_p"))
    parser.add_argument("--all", action="store_true", help="print every feasible scheme")
    _add_output_flags(parser, "write every feasible scheme to .csv")
    add_channel_flags(parser)


def _add_output_flags(parser: Any, save_help: str) -> None:
    add_flags(parser, {"unit": (UNITS, "", "of power, in the table, the plot and a .csv file")})
    add = parser.add_argument
    add("--noise-dbm", type=parse_dbm, help=f"noise power, for dBm (default {NOISE_DBM:g})")
    add("--plot", metavar="FILE", action="append", help=f"draw to {', '.join(IMAGE_SUFFIXES)}")
    add("--save", metavar="FILE", action="append", help=save_help)


def _run_reproduce(flags: Flags) -> None:
    """Write the paper's figures and tables, and print a summary."""
    from .. import paper  # imports Matplotlib, which is slow

    results = paper.reproduce(**select_flags(flags, "out", *_REPRODUCE_FLAGS))
    print(paper.snr_table(results).markdown())
    print(paper.report.summarize_verdicts(paper.claims(results)))
    print(f"Wrote the figures, curves and tables to {flags['out']}; start with claims.md")


def _run_ber(flags: Flags) -> None:
    """Compute one BER curve and optionally its union bound, and print, save and plot them."""
    input_unit = get_input_unit(flags)
    unit, noise_dbm = _get_output_unit(flags)
    power_parameter = POWER_PARAMETERS[input_unit]
    powers = parse_snr(" ".join(flags[power_parameter]), format_flag(power_parameter))
    scheme = _build_scheme(flags)
    if "errors" in flags:
        fields = split_list(" ".join(flags["errors"]).lower().replace("-", "_"))
        flags["errors"] = fields[0] if len(fields) == 1 else fields
    if "bound" not in flags:
        reject_flags(flags, "n_gc", reason="needs --bound")
    save_paths, bound_paths, plot_paths = _validate_outputs(flags, SUFFIXES)
    channel = build_channel(flags, scheme)
    input_offset_db = compute_unit_offset_db(input_unit, scheme, channel, noise_dbm)
    snr_db = np.subtract(powers, input_offset_db)
    if input_unit == "received":  # which already includes the path loss
        warnings.filterwarnings("ignore", ".* path loss of ")

    with claim_outputs(bound_paths):
        bounds = []
        if "bound" in flags:  # before the simulation, since it rejects some channels
            options = select_flags(flags, "errors", "n_gc", *_PRECISION_FLAGS)
            bounds.append(union_bound(scheme, channel, snr_db, **options))
        options = select_flags(flags, *_SIMULATION_FLAGS, *_PRECISION_FLAGS)
        curves = [simulate(scheme, channel, snr_db, **options), *bounds]

        column = _POWER_COLUMNS[unit]
        offset_db = compute_unit_offset_db(unit, scheme, channel, noise_dbm)
        tables = list(map(str, curves))
        if unit in ("dbm", "ebn0"):  # a curve's table has the other two units
            tables = [_prepend_column(table, column, snr_db + offset_db) for table in tables]
        print(*tables, sep="\n\n")
        for curve, paths in zip(curves, (save_paths, bound_paths), strict=False):
            for path in paths:
                if path.suffix.lower() == ".csv":
                    rows = [row | {column: row["snr_db"] + offset_db} for row in curve.rows()]
                    write_csv(path, rows)
                else:
                    curve.save(path)
    _save_plot("ber", curves, plot_paths, unit=unit, noise_dbm=noise_dbm)


def _build_scheme(flags: Flags) -> Scheme:
    """Build the scheme, and check it against any 1D or 2D prefix of its name."""
    name = flags["scheme"]
    dimension, _, family = name.rpartition("-")
    if "n_wg" not in flags and dimension != "1d":
        raise ValueError(f"--n-wg is required for {name}")
    n_wg_1d = 2 if family == "qsm" else 1
    defaults = {"n_wg": n_wg_1d}
    if family == "gsm":
        defaults.update(a_wg=1, a_p=1)
    else:
        reject_flags(flags, "a_wg", "a_p", reason=f"needs the scheme gsm, got {family}")
    scheme = _SCHEME_CLASSES[family](**defaults | select_flags(flags, *_SCHEME_FLAGS))
    if dimension and (dimension == "1d") != (scheme.n_wg == n_wg_1d):
        raise ValueError(
            f"--n-wg {scheme.n_wg} makes this {scheme.name}, not {name.upper()}; change --n-wg, "
            f"or name the scheme {family}"
        )
    return scheme


def _run_design(flags: Flags) -> None:
    """Search for the best schemes, and print, save and plot them."""
    unit, noise_dbm = _get_output_unit(flags)
    save_paths, _, plot_paths = _validate_outputs(flags, [".csv"])
    if "constellations" in flags:
        flags["constellations"] = split_list(" ".join(flags["constellations"]).lower())
    options = select_flags(flags, *_DESIGN_FLAGS, *_PRECISION_FLAGS)
    result = design(channel=build_channel(flags), **options)

    column = _POWER_COLUMNS[unit]
    rows = result.rows()
    for row, candidate in zip(rows, (*result.candidates, *result.baselines.values()), strict=True):
        offset_db = compute_unit_offset_db(unit, candidate.scheme, result.channel, noise_dbm)
        # A baseline's layout, and so its path loss, differs from that of `result.channel`.
        is_unknown = unit == "received" and row["status"].startswith("baseline")
        row[column] = None if is_unknown else row["snr_db"] + offset_db
    show_all = "all" in flags or not result.front
    table = result.table(show_all)
    if unit != "snr":
        powers = [row[column] for row in rows if show_all or row["status"] != "beaten"]
        table = _prepend_column(table, column, powers)
    print(table)
    for path in save_paths:
        write_csv(path, rows)
    _save_plot("design", result, plot_paths, unit=unit, noise_dbm=noise_dbm)


def get_input_unit(flags: Flags) -> str:
    """Return the unit of the power flag in `flags`, or ``"snr"`` if there is none."""
    return next((unit for unit, name in POWER_PARAMETERS.items() if name in flags), "snr")


def _get_output_unit(flags: Flags) -> tuple[str, float]:
    """Return ``--unit``, which defaults to the input's unit, and the noise power in dBm."""
    unit = flags.get("unit", get_input_unit(flags))
    if unit != "dbm" and "power_dbm" not in flags:
        reject_flags(flags, "noise_dbm", reason="needs power in dBm, such as --unit dbm")
    noise_dbm = flags.get("noise_dbm", NOISE_DBM)
    return unit, check_real("noise_dbm", noise_dbm, -_MAX_NOISE_DBM, _MAX_NOISE_DBM)


def _validate_outputs(flags: Flags, suffixes: Sequence[str]) -> tuple[list[Path], ...]:
    """Validate and return the paths of ``--save``, of their bounds and of ``--plot``."""
    save_paths = [check_suffix("--save", name, suffixes)[0] for name in flags.get("save", [])]
    bound_paths = [path.with_stem(f"{path.stem}-bound") for path in save_paths if "bound" in flags]
    plot_paths = [check_suffix("--plot", name, IMAGE_SUFFIXES)[0] for name in flags.get("plot", [])]
    for flag, paths in {"--save": save_paths, "--bound": bound_paths, "--plot": plot_paths}.items():
        for path in paths:
            ensure_directory(flag, path.parent)
            if path.is_dir():
                raise ValueError(f"{flag} must be a file, got the directory '{path}'")
            input_flag = find_input_flag(flags, path)
            if input_flag:
                raise ValueError(
                    f"{flag} would overwrite '{path}', the input of {input_flag}; "
                    "choose another name"
                )
    for path in map(Path.resolve, bound_paths):
        if path in map(Path.resolve, save_paths):
            raise ValueError(f"--save and --bound would both write '{path}'; choose another name")
    return save_paths, bound_paths, plot_paths


def _save_plot(function_name: str, result: object, paths: list[Path], **options: Any) -> None:
    """Plot `result` with the function of `plots` that has this name, and save it to `paths`."""
    if not paths:
        return
    from matplotlib.figure import Figure  # slow to import, and most runs plot nothing

    from .. import plots

    figure = Figure(figsize=plots.style.FIGURE_SIZE, layout="constrained")
    getattr(plots, function_name)(result, figure.add_subplot(), **options)
    for path in paths:
        plots.save(figure, path)


def _prepend_column(table: str, heading: str, values: Iterable[float | None]) -> str:
    """Add a first column to a table of a title line, a header line and one line for each row."""
    lines = table.splitlines()
    cells = ["" if value is None else f"{value:.2f}" for value in values]
    for index, cell in enumerate([heading, *cells], 1):
        lines[index] = f"{cell.rjust(len(heading))}  {lines[index]}"
    return "\n".join(lines)
