"""The panel of the "verdict" explorer, which ranks the entries of `contest`."""

from ..channel import Room
from ..formatting import format_count, format_db, format_rate, is_known
from ..optimise.contest import Contest, contest, estimate_lead, get_unsupported_reason
from ..optimise.required_snr import format_snr
from ..results.estimate import Estimate
from .charts import BLACK, Figure, Trace, create_axis, create_figure, round_values
from .curves import (
    IMPORT_STATEMENT,
    Arguments,
    TooSlowError,
    current_executor,
    format_call,
    show_code_if_too_slow,
)
from .explorer import View

CODE_RATE = 0.75
_OUTAGE = 0.1  # the default of `contest`
_LOSER_OPACITY = 0.35
_MAX_ETA = {"uncoded": 20, "coded": 10}  # above these, a contest is too slow for a slider
_MAX_ETA_WITH_PLACEMENT = 8
_COLUMNS = (
    "Entry",
    "SNR (dB)",
    "Configuration",
    "RF chains",
    "Fast switch",
    "Feedback",
    "Operations",
)


def show_ranking(
    eta: int,
    channel: Room,
    knows: str,
    rf_chains: int,
    criterion: str,
    ber: float = 1e-5,
    n_wg: int = 4,
    n_p: int = 8,
) -> View:
    """Show the result of a contest as a chart and a table."""
    reason = get_unsupported_reason(channel, knows)
    if reason:
        return View(text=f"There is no contest here: {reason}.", notice=True, figures=[])
    options = Arguments(max_n_wg=n_wg, max_n_p=n_p, rf_chains=rf_chains, ber=ber)
    if criterion == "coded":
        options["code_rate"] = CODE_RATE
    code = [f"result = {format_call(contest, eta, channel, knows, **options)}", "print(result)"]
    with show_code_if_too_slow(*code):
        if eta > (_MAX_ETA_WITH_PLACEMENT if knows == "exactly" else _MAX_ETA[criterion]):
            raise TooSlowError("This is too much work for a slider.")
        result = contest(
            eta, channel, knows, **options, executor=current_executor.get(), progress=False
        )
    rows = [
        [
            f"{'=' if result.ranks.count(rank) > 1 else ''}{rank}. {entry.name}",
            format_snr(entry.snr_db, ".1f"),
            entry.configuration,
            str(entry.rf_chains),
            "yes" if entry.switches else "no",
            format_count(entry.feedback_bits, "bit"),
            f"{entry.operations:,}",
        ]
        for rank, entry in zip(result.ranks, result.entries, strict=True)
    ]
    winner = result.entries[0]
    return View(
        text=(
            f"{_describe_winners(result)} Uncoded is the SNR for a BER of {format_rate(ber)}, "
            "averaged over the floor. Coded is the SNR at which an ideal code of rate "
            f"{CODE_RATE} serves {100 * (1 - _OUTAGE):g} % of the floor."
        ),
        figures=[_plot_ranking(result)],
        table=dict(header=_COLUMNS, rows=rows),
        code=[
            IMPORT_STATEMENT,
            *code,
            f"# {winner.name}: {winner.configuration}",
            "winner = result.entries[0]",
            "scheme, room = winner.scheme, winner.room",
        ],
    )


def _describe_winners(result: Contest) -> str:
    *other_names, last_name = (entry.name for entry in result.winners)
    if other_names:
        return f"A tie between {', '.join(other_names)} and {last_name}."
    if len(result.entries) == 1 or not is_known(result.entries[1].snr_db):
        return f"The winner: {last_name}."
    return f"The winner: {last_name}, by {format_db(estimate_lead(*result.entries[:2]))}."


def _plot_ranking(result: Contest) -> Figure:
    """Plot the SNR that each entry saves over the last, so that the winner has the longest bar."""
    entries = [entry for entry in result.entries if is_known(entry.snr_db)]
    labels = {
        entry.name: f"<b>★ {entry.name}</b>" if entry in result.winners else entry.name
        for entry in entries
    }
    savings_by_name = {entry.name: Estimate(0.0, 0.0) for entry in entries[-1:]}
    savings_by_name |= {entry.name: estimate_lead(entry, entries[-1]) for entry in entries[:-1]}
    traces = []
    for switches, name, colour in (False, "No index", "#0072b2"), (True, "Index", "#d55e00"):
        group = [entry for entry in entries if entry.switches == switches]
        savings = [savings_by_name[entry.name] for entry in group]
        opacities = [1 if entry in result.winners else _LOSER_OPACITY for entry in group]
        errors_db = [2 * saving.stderr for saving in savings]
        traces.append(
            Trace(
                type="bar",
                orientation="h",
                name=name,
                x=round_values([saving.value for saving in savings]),
                y=[labels[entry.name] for entry in group],
                error_x=dict(array=round_values(errors_db), width=0),
                marker=dict(color=colour, opacity=opacities),
            )
        )
    poses = [
        (last_snr_db - snr_db, labels[entry.name])
        for entry in entries[:-1]
        for snr_db, last_snr_db in zip(entry.by_pose, entries[-1].by_pose, strict=True)
    ]
    if poses:
        x, y = zip(*poses, strict=True)
        marker = dict(color=BLACK, symbol="circle-open")
        traces.append(
            Trace(mode="markers", name="Each pose", x=round_values(x), y=y, marker=marker)
        )
    return create_figure(
        "The entries, ranked",
        traces,
        xaxis=create_axis("SNR saved over the last (dB)"),
        yaxis=dict(categoryarray=[*reversed(labels.values())], automargin=True),
        barmode="overlay",
        showlegend=True,
    )
