"""Renders the reproduction as figures and tables, and writes them to files.

The figures have the width of a journal page. Their margins are set here, since a layout engine
would take longer than the drawing.
"""

import io
import itertools
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from .. import plots
from .._utils.files import PathLike, claim_outputs, ensure_directory, write_atomically, write_csv
from .._utils.validation import format_value
from ..channel import Room
from ..channel.link import Link
from ..codebook import Scheme
from ..detector.complexity import complexity
from ..detector.hard import count_operations
from ..plots.style import COLOURS
from ..results.estimate import Estimate
from ..results.labels import format_label
from ..simulation.monte_carlo import SymbolSequence
from .claims import GAIN_TOLERANCE_DB, GAINS, Claim, claims
from .experiment import EXAMPLES, LOWEST_BER, PANELS, Results, compute

_STYLE: Any = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 9.5}
_NOTEBOOK_DPI = 120  # on screen; the image has twice this, for dense displays
_PANEL_WIDTH = 3.5  # inches

_MATH_PATTERN = re.compile(r"(\$[^$]+\$)")
_LATEX_ESCAPES = {char: "\\" + char for char in "&%#_{}$"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
}
# Characters that pdfLaTeX rejects or sets as text, each followed by its form in maths.
_LATEX_SYMBOLS = r"""
    α \alpha  β \beta  γ \gamma  δ \delta  ε \varepsilon  ζ \zeta  η \eta  θ \theta  ι \iota
    κ \kappa  λ \lambda  μ \mu  ν \nu  ξ \xi  π \pi  ρ \rho  σ \sigma  τ \tau  υ \upsilon
    φ \varphi  χ \chi  ψ \psi  ω \omega  Γ \Gamma  Δ \Delta  Θ \Theta  Λ \Lambda  Ξ \Xi  Π \Pi
    Σ \Sigma  Φ \Phi  Ψ \Psi  Ω \Omega
    ± \pm  × \times  − -  ≤ \le  ≥ \ge  ≠ \ne  ≈ \approx  ∞ \infty  √ \surd  ‖ \|
"""
_SCRIPT_PATTERN = re.compile("([⁰¹²³⁴-⁹⁺⁻]+)|[₀-₉₊₋]+")
_MARKDOWN_ESCAPES = {char: "\\" + char for char in "\\|*_`<[$&"} | {"\n": " "}
_LATEX_TEMPLATE = string.Template(r"""\begin{table*}
\centering$font_size
\caption{$caption}
\begin{tabular}{$alignment}
\toprule
$header\midrule
$body\bottomrule
\end{tabular}
\end{table*}
""")
_MAX_FOOTNOTESIZE_ROWS = 40
_PRUNED_SYMBOL_COUNT = 1000

_FILE_NAMES = [
    name + suffix
    for names, suffixes in (
        (("fig3a", "fig3b", "fig3c"), (".csv", ".pdf", ".png")),
        (("fig1", "fig2", "fig3", "gains"), (".pdf", ".png")),
        (("table1", "table2", "table2_counts", "snr", "claims"), (".md", ".tex")),
    )
    for name in names
    for suffix in suffixes
]
_TOPICS_BY_CAPTION = {
    "The nine gains at BER $10^{-5}$, ± one standard error": ["gain"],
    "Rankings at BER $10^{-5}$": ["ranking"],
    "The union bound, and the decoupled search": ["bound", "detection"],
    "Arithmetic, on configurations recovered from these very counts": ["mapping", "complexity"],
}
_CLAIMS_GUIDE = """\
## How to read this

**What was guessed.** The paper gives no layout, so we put waveguides and pinches at the centres of
equal cells on the ceiling. Its configurations are recovered from the operation counts in its text.
Those fit 4 × 4, 2 × 8 and 8 × 2 for the 2D schemes of (a). We took 4 × 4, and chapter 9 of the book
tries the others. In (b) and (c) they fix only six active pinches for 2D-GSM, and we took two
waveguides of three. A difference from the paper is therefore not proof of an error in it.

**The tolerance.** A gain agrees within 0.5 dB plus two standard errors, since the paper gives most
in whole decibels. An implied gain is the difference of two stated ones. A ranking needs a lead of
two standard errors, and is undecided if it rests on a guessed array and on less than a gain's
tolerance. Counts must match exactly, which shows only that the recovery is consistent.
"""


# Figures


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=2 * _NOTEBOOK_DPI)
        return content.getvalue(), {"width": round(_NOTEBOOK_DPI * self.get_figwidth())}


@mpl.rc_context(_STYLE)
def figure_1() -> Figure:
    """Draw Figure 1: the room, with the paths of one 2D-QSM word to a UE.

    Returns:
        A Matplotlib figure, which `plots.save` writes to a file.
    """
    figure = _NotebookFigure(figsize=(5.2, 4))
    scheme = PANELS["b"]["2D-QSM"]
    ax = figure.add_axes((0.01, 0.01, 0.98, 0.98), projection="3d")
    plots.room(Room(ue=(13, 4, 0.5)), scheme, scheme.bits(0b0_010_110_00), ax)
    return figure


@mpl.rc_context(_STYLE)
def figure_2() -> Figure:
    """Draw Figure 2: the paper's two mapping examples, from the codebooks.

    Returns:
        A Matplotlib figure, which `plots.save` writes to a file.
    """
    figure = _NotebookFigure(figsize=(6, 2.8))
    figure.subplots_adjust(0.06, 0.15, 0.99, 0.92, wspace=0.15)
    for ax, panel, (scheme, bits) in zip(figure.subplots(1, 2), "ab", EXAMPLES, strict=True):
        plots.array(scheme, [*bits, 0, 0], ax)
        title = ax.get_title().rsplit(" ", 1)[0]  # without the symbol's bits
        ax.set_title(f"({panel}) {title}", size="medium")
    return figure


@mpl.rc_context(_STYLE)
def figure_3(results: Results, panels: str = "abc") -> Figure:
    """Draw Figure 3, or some panels. The top axis is the mean received SNR, to about 0.3 dB.

    Args:
        results: The result of `compute`.
        panels: Letters from ``"abc"``, in the order of drawing.

    Returns:
        A Matplotlib figure, which `plots.save` writes to a file.
    """
    if not panels or not set(panels) <= set(PANELS):
        raise ValueError(f"panels must be letters from 'abc', got {format_value(panels)}")
    count = len(panels)
    figure = _NotebookFigure(figsize=(_PANEL_WIDTH * count, 3.6))
    for index, panel in enumerate(panels):
        curves = results.panel(panel)
        ax = figure.add_axes(((index + 0.16) / count, 0.125, 0.8 / count, 0.7), label=panel)
        plots.ber(curves, ax)
        ax.set_xlim(curves[0].snr_db[0], max(curve.snr_db[-1] for curve in curves))
        ax.set_ylim(LOWEST_BER, 1)
        gain_db = np.mean([curve.received_snr_db[0] - curve.snr_db[0] for curve in curves])
        top = ax.secondary_xaxis("top", (partial(np.add, gain_db), partial(np.add, -gain_db)))
        top.set_xlabel("Mean received SNR (dB)")
        title = rf"({panel}) $\eta = {curves[0].scheme.eta}$ bits per channel use"
        ax.set_title(title, size="medium", y=1.16)
    return figure


@mpl.rc_context(_STYLE)
def figure_gains(results: Results) -> Figure:
    """Draw the paper's nine gains beside ours, with bands for the tolerance of 0.5 dB.

    Args:
        results: The result of `compute`.

    Returns:
        A Matplotlib figure, which `plots.save` writes to a file.
    """
    figure = _NotebookFigure(figsize=(5.6, 3.7))
    ax = figure.add_axes((0.3, 0.13, 0.69, 0.79))
    qsm_keys = [key for key in GAINS if "QSM" in str(key)]
    other_keys = [key for key in GAINS if key not in qsm_keys]
    keys = other_keys + qsm_keys
    y = range(len(keys))
    paper_gains = [GAINS[key] for key in keys]
    gains = [results.gain(*key) for key in keys]
    values = np.array(gains, float)
    errors = [2 * gain.stderr for gain in gains]
    ax.hlines(y, paper_gains, values, color="0.6", linewidth=0.8)
    ax.errorbar(
        paper_gains,
        y,
        xerr=GAIN_TOLERANCE_DB,
        fmt="s",
        color="0.2",
        markersize=3,
        ecolor="0.85",
        elinewidth=12,
        label="The paper's, ± 0.5 dB",
    )
    ax.errorbar(
        values,
        y,
        xerr=errors,
        fmt="o",
        color=COLOURS[0],
        markersize=4,
        label="Ours, ± 2 standard errors",
    )
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.axhline(len(other_keys) - 0.5, color="0.6", linewidth=0.6, linestyle=":")
    ax.set_yticks(y, ["({}) {} over {}".format(*key) for key in keys])
    ax.set(xlabel="Gain at BER $10^{-5}$ (dB)", ylim=(len(keys) - 0.4, -0.6))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return figure


# Tables


@dataclass(frozen=True)
class Table:
    """A small table that a notebook displays. Cells are text, except for maths in dollar signs.

    Args:
        caption: Its title.
        header: The name of each column.
        rows: The cells of each row, as anything that `str` takes. A scheme gives its label in
            legends, which is text even if it has dollar signs.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        """Return a GitHub-style table under its caption."""
        rows = self.header, ["---"] * len(self.header), *self.rows
        body = "".join(f"| {_join_cells(row, ' | ', _MARKDOWN_ESCAPES)} |\n" for row in rows)
        return f"**{_escape(self.caption, _MARKDOWN_ESCAPES)}**\n\n{body}"

    def latex(self) -> str:
        """Return a ``table*`` environment, which needs amsmath and booktabs.

        Greek letters, raised and lowered digits, and ± × − ≤ ≥ ≠ ≈ ∞ √ ‖ become LaTeX commands.
        """
        header, *rows = (
            _join_cells(row, " & ", _LATEX_ESCAPES) + " \\\\\n" for row in (self.header, *self.rows)
        )
        source = _LATEX_TEMPLATE.substitute(
            font_size=r"\scriptsize" if len(rows) > _MAX_FOOTNOTESIZE_ROWS else r"\footnotesize",
            caption=_escape(self.caption, _LATEX_ESCAPES),
            alignment="l" * len(self.header),
            header=header,
            body="".join(rows),
        )
        for char, command in itertools.batched(_LATEX_SYMBOLS.split(), 2, strict=True):
            source = source.replace(char, rf"\ensuremath{{{command}}}")
        return _SCRIPT_PATTERN.sub(_convert_script, source)

    _repr_markdown_ = markdown


def _convert_script(match: re.Match) -> str:
    """Return the LaTeX for a run of Unicode superscripts or subscripts."""
    digits = unicodedata.normalize("NFKC", match[0]).replace("−", "-")
    return rf"\ensuremath{{{'^' if match[1] else '_'}{{{digits}}}}}"


def _join_cells(cells: Iterable, separator: str, escapes: dict) -> str:
    return separator.join(_escape(cell, escapes) for cell in cells)


def _escape(cell: object, escapes: dict) -> str:
    """Return `cell` as text, with `escapes` applied outside its maths."""
    parts = [cell.legend_name] if isinstance(cell, Scheme) else _MATH_PATTERN.split(str(cell))
    parts[::2] = [text.translate(str.maketrans(escapes)) for text in parts[::2]]
    return "".join(parts)


def table_1() -> Table:
    """Build Table I: the pinch sets that the codebook of 2D-GSM uses, and those it discards.

    Returns:
        A `Table`.
    """
    scheme = EXAMPLES[1][0]
    bit_count = scheme.bit_fields["pinch"]
    vectors = scheme.codebook[:: scheme.m][: 2**bit_count, : scheme.n_p]  # of the first waveguide
    bits: dict = {
        tuple(np.flatnonzero(x)): f"{index:0{bit_count}b}" for index, x in enumerate(vectors)
    }
    rows = [
        (bits.get(pinches, "discarded"), f"{{{', '.join(map(str, pinches))}}}")
        for pinches in itertools.combinations(range(scheme.n_p), scheme.a_p)
    ]
    caption = "Table I. The spatial bits of 2D-GSM with 2 of 4 waveguides, or 2 of 4 pinches"
    return Table(caption, ("Spatial bits", "Active elements"), rows)


def table_2() -> Table:
    """Build Table II: the paper's formulas, which `complexity` evaluates. Schemes are the columns.

    Returns:
        A `Table`.
    """
    rows = [
        (
            r"$N_\mathrm{sym}$",
            r"$2N_p\sqrt{M}$",
            r"$N_{wg}N_p\sqrt{M}$",
            r"$2^{\lfloor\log_2\binom{N_{wg}}{A_{wg}}\rfloor}"
            r"2^{\lfloor\log_2\binom{N_p}{A_p}\rfloor}M$",
        ),
        ("$C_{RM}$", r"$4N_rN_\mathrm{sym}$", r"$4N_rN_\mathrm{sym}$", r"$6N_rN_\mathrm{sym}$"),
        (
            "$C_{RA}$",
            r"$(4N_r-1)N_\mathrm{sym}$",
            r"$(4N_r-1)N_\mathrm{sym}$",
            r"$(2N_rN_a+4N_r-1)N_\mathrm{sym}$",
        ),
        (
            "$C$",
            r"$(8N_r-1)N_\mathrm{sym}$",
            r"$(8N_r-1)N_\mathrm{sym}$",
            r"$(2N_rN_a+10N_r-1)N_\mathrm{sym}$",
        ),
        (
            "Order",
            r"$\mathcal{O}(N_rN_p\sqrt{M})$",
            r"$\mathcal{O}(N_rN_{wg}N_p\sqrt{M})$",
            r"$\mathcal{O}(N_rM\binom{N_{wg}}{A_{wg}}\binom{N_p}{A_p})$",
        ),
    ]
    caption = "Table II. Real operations for each detected symbol, as the paper counts them"
    return Table(caption, ("Quantity", "1D-QSM", "2D-QSM", "2D-GSM"), rows)


def table_2_counts(n_r: int = 4) -> Table:
    """Evaluate Table II for the schemes of Figure 3, beside two detectors that are exact ML.

    Args:
        n_r: Receive antennas.

    Returns:
        A `Table`.
    """
    rows = []
    for panel, schemes in PANELS.items():
        for scheme in schemes.values():
            paper = complexity(scheme, n_r)
            counts = (
                paper.hypotheses,
                paper.multiplications,
                paper.additions,
                paper.total,
                complexity(scheme, n_r, "exhaustive").total,
                complexity(scheme, n_r, "ml").total,
            )
            rows.append((f"({panel}) {format_label(scheme)}", *(f"{count:,}" for count in counts)))
    caption = f"Table II evaluated for $N_r = {n_r}$, and the operations of exact ML"
    return Table(
        caption,
        (
            "Scheme",
            r"$N_\mathrm{sym}$",
            "$C_{RM}$",
            "$C_{RA}$",
            "$C$",
            "Exhaustive ML",
            "Structured ML",
        ),
        rows,
    )


def snr_table(results: Results) -> Table:
    """Tabulate the SNR at which each curve of Figure 3 reaches BER 1e-5.

    Args:
        results: The result of `compute`.

    Returns:
        A `Table`.
    """
    rows = []
    for (panel, name), curve in results.curves.items():
        snr = results.snr(panel, name)
        received_db = snr.value + Link(curve.scheme, curve.channel).received_gain_db
        rows.append((f"({panel}) {format_label(curve.scheme)}", f"{snr:.2f}", f"{received_db:.1f}"))
    caption = "SNR in dB at BER $10^{-5}$, with one standard error"
    return Table(caption, ("Scheme", "Transmit SNR", "Mean received SNR"), rows)


def build_pruned_table(results: Results) -> Table:
    """Tabulate the operations of the exact pruned search for each scheme, at BER 1e-5."""
    rows = []
    for panel, schemes in PANELS.items():
        costs = [_estimate_pruned_costs(results, panel, name) for name in schemes]
        minima = np.array(costs, float).min(axis=0)
        for scheme, pair in zip(schemes.values(), costs, strict=True):
            cells = (f"{cost:,.0f}" + (", fewest" if cost.value in minima else "") for cost in pair)
            rows.append((f"({panel}) {format_label(scheme)}", *cells))
    caption = "Ours, and no claim of the paper: operations of the exact pruned search"
    return Table(caption, ("Scheme", "Counted as in Table II", "With comparisons"), rows)


def _estimate_pruned_costs(results: Results, panel: str, name: str) -> list[Estimate]:
    """Return the mean operations per symbol, without and with comparisons."""
    curve = results.curves[panel, name]
    symbols = SymbolSequence(Link(curve.scheme, curve.channel), np.random.SeedSequence(0))
    noise_std = 10 ** (-results.snr(panel, name).value / 20)
    batches = [
        batch.add_noise(noise_std) for batch in symbols.iter_batches(0, _PRUNED_SYMBOL_COUNT)
    ]
    y, h = map(np.concatenate, zip(*batches, strict=True))
    operations = count_operations(curve.scheme, y, h)
    return [
        Estimate(counts.mean(), counts.std() / np.sqrt(counts.size))
        for counts in (operations.arithmetic, operations.total)
    ]


def claims_table(checked: Iterable[Claim], caption: str = "") -> Table:
    """Tabulate claims.

    Args:
        checked: Some or all of the result of `claims`.
        caption: Replaces the default caption.

    Returns:
        A `Table`.
    """
    rows = [(claim.statement, claim.paper, claim.ours, claim.verdict) for claim in checked]
    caption = caption or "The paper's claims. Decibels are at BER $10^{-5}$, ± one standard error"
    return Table(caption, ("Claim", "The paper's", "Ours", "Verdict"), rows)


# Output files


def reproduce(
    out: PathLike,
    *,
    seed: int = 0,
    rel_error: float = 0.04,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Results:
    """Recompute the paper into the directory `out`.

    It writes figures (PDF, PNG), curves (CSV) and tables (Markdown, LaTeX). It replaces its own
    earlier output, and raises `FileExistsError` before any work if it would overwrite any other
    file.

    Args:
        out: The output directory, which is created if it does not exist.
        seed: As for `compute`.
        rel_error: As for `compute`.
        executor: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        The `Results` that were written.
    """
    directory = ensure_directory("out", out)
    with claim_outputs([directory / name for name in _FILE_NAMES]):
        results = compute(seed=seed, rel_error=rel_error, executor=executor, progress=progress)
        _write_results(directory, results)
    return results


def _write_results(directory: Path, results: Results) -> None:
    figure_by_name = {
        "fig1": figure_1(),
        "fig2": figure_2(),
        "fig3": figure_3(results),
        "gains": figure_gains(results),
    }
    for panel in PANELS:
        figure_by_name[f"fig3{panel}"] = figure_3(results, panel)
        rows = [row for curve in results.panel(panel) for row in curve.rows()]
        write_csv(directory / f"fig3{panel}.csv", rows)
    for name, figure in figure_by_name.items():
        plots.save(figure, directory / f"{name}.pdf")
        plots.save(figure, directory / f"{name}.png")
    table_by_name = {
        "table1": table_1(),
        "table2": table_2(),
        "table2_counts": table_2_counts(),
        "snr": snr_table(results),
    }
    for name, table in table_by_name.items():
        write_atomically(directory / f"{name}.md", table.markdown().encode())
        write_atomically(directory / f"{name}.tex", table.latex().encode())
    _write_claims(directory, results)


def _write_claims(directory: Path, results: Results) -> None:
    """Write claims.md and claims.tex."""
    all_claims = claims(results)
    tables = [
        claims_table((claim for claim in all_claims if claim.topic in topics), caption)
        for caption, topics in _TOPICS_BY_CAPTION.items()
    ]
    tables.append(build_pruned_table(results))
    gains, *others = map(Table.markdown, tables)
    summary = summarize_verdicts(all_claims)
    opening = f"# The paper's claims\n\n{summary}\n\n![The nine gains](gains.png)\n"
    markdown = "\n".join([opening, gains, _CLAIMS_GUIDE, *others])
    write_atomically(directory / "claims.md", markdown.encode())
    write_atomically(directory / "claims.tex", "\n".join(map(Table.latex, tables)).encode())


def summarize_verdicts(all_claims: list[Claim]) -> str:
    """Count the verdicts on the gains and the rankings, the claims that a simulation tests."""
    sentences = []
    for topic in ("gain", "ranking"):
        verdicts = Counter(claim.verdict for claim in all_claims if claim.topic == topic)
        counts = ", ".join(f"{verdict} {count}" for verdict, count in sorted(verdicts.items()))
        sentences.append(f"Of the {verdicts.total()} {topic}s: {counts}.")
    return " ".join(sentences)
