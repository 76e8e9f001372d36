"""tests/book/test_browser.py checks every precomputed state, from the built pages."""

import html
import itertools
import json
import re
import sys
import threading
import time
import types
from dataclasses import replace
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pass_sm as ps
from pass_sm import explorers, paper
from pass_sm.explorers import charts, curves, static, views
from pass_sm.explorers.catalogue import EXPLORERS
from pass_sm.explorers.explorer import Explorer, Slider, format_readout
from pass_sm.explorers.live import LiveExplorer

SWEEP = EXPLORERS["intro"].sweep
PLOT_EXPLORER_NAMES = [name for name in EXPLORERS if name != "verdict"]
MEASURED = ps.Measured(ps.Rayleigh(2).sample(ps.SM(1, 8, 2), 20))
RICIAN = ps.Rician(2, 5, MEASURED.matrices[0], np.eye(8), [[1, 0.5], [0.5, 1]])
CUSTOM_ROOMS = [
    ps.Room(1, -np.inf, follow=True),
    ps.Room(8, 0, d_x=8, d_y=30, blockage=0.05),
    ps.Room(2, np.inf, (3, 4, 1), csi_error=0.01),
]


@pytest.fixture
def show(monkeypatch):
    """A function that calls `explorers.show` as a live notebook does, and returns the widget."""
    outputs = []
    monkeypatch.delenv("PASS_SM_STATIC", raising=False)
    monkeypatch.setattr("IPython.display.display", outputs.append)

    def show_explorer(*args, **options):
        explorers.show(*args, **options)
        return outputs.pop()

    yield show_explorer
    plt.close("all")


def create_drawn_channel(n_t):
    return ps.Drawn(lambda rng, n: rng.normal(size=(n, 2, n_t, 2)) @ [1, 1j])


def create_minimal_explorer(panel, values=(0, 1, 2)):
    """Create an explorer with one slider, "k", and one panel."""
    return Explorer({"k": Slider("k", values, values[0])}, lambda: ps.SM(1, 2, 2), [panel])


def get_views(widget):
    return list(widget.views.values())


def get_copied_code(view):
    """Return the text of "Copy Python" for the all-zero bit word."""
    eta = sum(width for _, width in view.get("mapping", {}).get("fields", []))
    return "\n".join(view["code"]).replace("WORD", "0, " * eta)


def parse_payload(payload_html):
    """Return the JSON that the front end reads from the hidden widget."""
    payload = re.search("<data hidden>([^<]*)</data>$", payload_html)[1]
    return json.loads(html.unescape(payload))


def parse_views(payload_html):
    return parse_payload(payload_html)["views"]


def set_sliders(widget, **values):
    """Set the sliders in order, wait for the computations, and return the views."""
    for name, value in values.items():
        widget.controls[name].value = value
    for future in widget.futures.values():
        future.result()
    assert widget.state == {name: control.value for name, control in widget.controls.items()}
    assert parse_views(widget.payload_widget.value) == json.loads(json.dumps(get_views(widget)))
    return get_views(widget)


def assert_trace_matches_curve(trace, curve):
    if curve.method[0] == "union-bound" and curve.stderr.any():
        # The plotted bound shares the simulation's draws, and the copied code's does not.
        _, trace_indices, indices = np.intersect1d(trace["x"], curve.snr_db, return_indices=True)
        is_compared = curve.ber[indices] > 1e-8
        log_ratios = np.log(np.take(trace["y"], trace_indices) / curve.ber[indices])[is_compared]
        assert is_compared.sum() > 3
        assert abs(log_ratios).max() < 5 * 2**0.5 * curve.settings["rel_error"]
    else:
        assert trace["x"] == curve.snr_db[~curve.upper_limit].tolist()
        assert trace["y"] == pytest.approx(curve.ber[~curve.upper_limit], rel=1e-3, abs=0)


def run_copied_code(widget, **namespace):
    """Run the code of "Copy Python", compare its results with the plots, and return its globals."""
    namespace["__name__"] = "__main__"
    shown_lines = []
    for view in get_views(widget):
        json.dumps(view, allow_nan=False)
        assert view["text"] and view["figures"] and not view.get("notice")
        with mock.patch.object(plt, "show", lambda: shown_lines.append(plt.gca().lines)):
            exec(get_copied_code(view), namespace)
    (lines,) = shown_lines
    figures = get_views(widget)[-1]["figures"]
    traces = figures[0]["data"]
    line_values = [np.asarray(line.get_ydata()).tolist() for line in lines]
    assert any(y == pytest.approx(traces[0]["y"][: len(y)], rel=1e-3) for y in line_values if y)

    named_traces = {trace.get("name"): trace for trace in traces}
    reference_traces = [trace for trace in traces if not trace.get("name")]
    for name, curve in namespace.get("curves", {}).items():
        assert_trace_matches_curve(named_traces.get(name) or reference_traces.pop(0), curve)
    for name, information in namespace.get("rates", {}).items():
        assert named_traces[name]["y"] == pytest.approx(information.bits, rel=1e-3)
    if "work" in namespace:
        assert figures[1]["data"][0]["y"][1] == pytest.approx(namespace["work"].total.mean())
        assert named_traces["This list"]["y"] == pytest.approx(namespace["lists"][32].ber, rel=1e-3)
    if "decided" in namespace:
        first_pinch_trace = get_views(widget)[0]["figures"][0]["data"][1]
        assert np.corrcoef(first_pinch_trace["x"], namespace["y"][:40, 0].real)[0, 1] > 0.999
    if "found" in namespace:
        front_snrs = [candidate.snr_db.value for candidate in namespace["found"].front]
        assert named_traces["Pareto front"]["y"] == pytest.approx(front_snrs, rel=1e-3)
    return namespace


def assert_no_user_warnings(recwarn):
    assert not [warning for warning in recwarn if issubclass(warning.category, UserWarning)]


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOT_EXPLORER_NAMES)
def test_show_issues_no_warning_and_copied_code_reproduces_plot(name, show, recwarn):
    widget = show(name)
    if "bound" in widget.controls:
        assert "Union bound" in set_sliders(widget, bound=True)[1]["text"]
    assert_no_user_warnings(recwarn)
    assert run_copied_code(widget).keys() & {"curves", "rates", "found", "work"}


def test_show_docstring_lists_every_name():
    assert all(f'"{name}"' in explorers.show.__doc__ for name in EXPLORERS)


@pytest.mark.parametrize("room", [ps.Room(), ps.Room(2, 0, d_x=8, d_y=30, blockage=0.05)], ids=repr)
def test_verdict_code_reproduces_table_and_winner(room, show):
    (view,) = set_sliders(show("verdict", room), eta=4, knows="nearest", rf_chains=2)
    namespace = {}
    exec(get_copied_code(view), namespace)
    result = namespace["result"]
    rows = view["table"]["rows"]
    assert [row[1] for row in rows] == [f"{entry.snr_db:.1f}" for entry in result.entries]
    assert [row[2] for row in rows] == [entry.configuration for entry in result.entries]
    assert namespace["winner"].name in view["text"]
    assert namespace["scheme"] == result.entries[0].scheme
    is_tied = [result.ranks.count(rank) > 1 for rank in result.ranks]
    assert [row[0].startswith("=") for row in rows] == is_tied
    assert any(is_tied)


def test_verdict_reports_unsupported_room(show):
    (view,) = get_views(show("verdict", ps.Room(follow=True)))
    assert view["notice"] and "must leave out follow" in view["text"]


def test_grids_include_every_scheme_of_figure_3():
    schemes = {
        explorer._call(explorer.create_scheme, state)
        for explorer in (EXPLORERS[name] for name in ("1d-gsm", "1d-qsm", "2d-qsm", "2d-gsm"))
        for state in explorer.iter_states(explorer.sliders)
        if not explorer.get_validation_error(state) and explorer.is_computed(state)
    }
    assert schemes >= {scheme for panel in paper.PANELS.values() for scheme in panel.values()}


def test_live_sliders_reach_schemes_too_large_to_simulate(show):
    mapping_view, ber_view = set_sliders(show("2d-gsm"), m=4096, n_p=64, a_p=32, n_wg=16, a_wg=8)
    operations = ps.complexity(ps.GSM(16, 64, 8, 32, 4096)).total
    assert "η = 85" in mapping_view["text"] and f"{operations:,}" in mapping_view["text"]
    assert ber_view["notice"] and "stops at η = 20" in ber_view["text"]
    assert len(json.dumps(mapping_view)) < 200_000


@pytest.mark.parametrize(
    ("name", "changes", "function_name"),
    [
        ("2d-gsm", {"n_wg": 8, "n_p": 16, "m": 16}, "simulate"),  # η = 17
        ("1d-gsm", {"n_p": 64, "a_p": 3}, "simulate"),
        ("equal-rate", {"eta": 14, "n_p": 32}, "design"),
        ("design", {"eta": 10, "max_n_wg": 8, "max_n_p": 16}, "design"),
    ],
)
def test_view_rejects_large_workload_before_submitting_jobs(
    name, changes, function_name, monkeypatch
):
    monkeypatch.setattr(curves.CancellableExecutor, "submit", None)
    explorer = EXPLORERS[name].with_live_ranges()
    with curves.cancel_when(lambda: False):
        view = explorer.compute_view(explorer.panels[-1], explorer.initial_state | changes)
    assert view["notice"] and "too much work" in view["text"]
    assert f"ps.{function_name}(" in view["code"][1]


@pytest.mark.parametrize("name", ["1d-gsm", "1d-qsm", "2d-qsm", "2d-gsm", "equal-rate", "design"])
def test_check_workload_accepts_every_precomputed_state(name, monkeypatch):
    def raise_stale(*args, **options):
        raise curves.StaleViewError

    monkeypatch.setattr(curves, "call_quietly", raise_stale)
    monkeypatch.setattr(views, "call_quietly", raise_stale)
    explorer = replace(EXPLORERS[name], channel=ps.Room(d_z=3.02))  # no result is cached for it
    for state in explorer.iter_states(explorer.sliders):
        if not explorer.get_validation_error(state) and explorer.is_computed(state):
            with pytest.raises(curves.StaleViewError):
                explorer.compute_view(explorer.panels[-1], state)


def test_check_workload_depends_on_antenna_count():
    schemes = [ps.QSM(4, 32, 16)]
    curves.check_workload(schemes, ps.Room(4))
    with pytest.raises(curves.TooSlowError):
        curves.check_workload(schemes, ps.Room(64))


@pytest.mark.parametrize("name", EXPLORERS)
def test_view_is_cancelled_when_stale(name):
    explorer = EXPLORERS[name].with_channel(ps.Room(d_z=3.01))  # no result is cached for it
    call_counter = itertools.count()
    with pytest.raises(curves.StaleViewError), curves.cancel_when(lambda: next(call_counter) > 2):
        explorer.compute_view(explorer.panels[-1], explorer.initial_state)


def show_long_simulation(k):
    """Run a simulation that takes hours if `k` is 1."""
    options = {"rel_error": None, "min_ber": None, "max_symbols": 10**12 if k == 1 else 1000}
    curves.simulate_curve(ps.SM(1, 2, 2), ps.Rayleigh(), (0,), method="monte-carlo", **options)
    return {"text": str(k)}


def test_slider_change_cancels_running_computation(monkeypatch):
    monkeypatch.setattr(curves, "TIMEOUT_SECONDS", 300)
    widget = LiveExplorer(create_minimal_explorer(show_long_simulation))
    widget.controls["k"].value = 1
    first_future = widget.futures[show_long_simulation]
    while not first_future.running():
        time.sleep(0.01)
    widget.controls["k"].value = 2
    widget.futures[show_long_simulation].result(timeout=100)
    assert first_future.done() and get_views(widget)[0]["text"] == "2"


def test_computation_stops_at_timeout(monkeypatch):
    widget = LiveExplorer(create_minimal_explorer(show_long_simulation))
    monkeypatch.setattr(curves, "TIMEOUT_SECONDS", 0.5)
    (view,) = set_sliders(widget, k=1)
    assert "stopped after 0.5 s" in view["text"] and "ps.simulate(" in view["code"][1]


def test_renderer_is_small_and_shared():
    def get_renderer():
        return LiveExplorer(create_minimal_explorer(lambda k: {"text": ""})).children[-1]

    renderer = get_renderer()
    assert len(renderer._esm) < 20_000 and "widget_manager" not in renderer._esm
    assert get_renderer() is renderer
    renderer.close()
    assert get_renderer().comm


@pytest.mark.parametrize("name", EXPLORERS)
def test_within_default_room_changes_nothing(name):
    def describe_explorer(explorer):
        sliders = [
            (key, [*map(format_readout, slider.values)], slider.values.index(slider.initial_value))
            for key, slider in explorer.sliders.items()
        ]
        return vars(explorer) | {"sliders": sliders}

    for explorer in (EXPLORERS[name], EXPLORERS[name].with_live_ranges()):
        assert describe_explorer(explorer.with_channel(ps.Room())) == describe_explorer(explorer)


@pytest.mark.slow
@pytest.mark.parametrize("room", CUSTOM_ROOMS, ids=repr)
@pytest.mark.parametrize("name", PLOT_EXPLORER_NAMES)
def test_show_supports_custom_room(name, room, show, recwarn):
    for view in get_views(show(name, room, ber=1e-3 if name in ("impairments", "users") else 1e-5)):
        json.dumps(view, allow_nan=False)
        assert view["figures"] and not re.search(r"\b(nan|inf)\b", view["text"])
    assert_no_user_warnings(recwarn)


def test_payload_moves_other_slider_only_for_constraint():
    explorer = replace(EXPLORERS["2d-gsm"], panels=[views.show_mapping], max_eta=1)
    sliders = explorer.sliders | {"m": Slider("M", [128], 128)}
    explorer = replace(explorer, sliders=sliders)
    grid = list(explorer.iter_states(sliders))
    for state, item in zip(grid, static.build_payload(explorer)["states"], strict=True):
        is_valid = state["a_wg"] <= state["n_wg"] and state["a_p"] <= state["n_p"]
        assert isinstance(item, list) == is_valid
        if is_valid:
            continue
        for name, index in zip(state, item["to"], strict=True):
            assert grid[index][name] == state[name] and grid[index]["m"] == state["m"]
            assert not explorer.get_validation_error(grid[index])


def test_omitted_state_has_notice_and_code_for_that_state():
    explorer = replace(EXPLORERS["2d-qsm"], channel=ps.Room(d_z=3.03), max_eta=4)
    state = {"n_wg": 2, "n_p": 2, "m": 8, "bound": True}
    view = explorer.compute_view(views.show_scheme_ber, state)
    assert view["notice"] and "does not hold" in view["text"] and not view["figures"]
    namespace = {}
    exec(get_copied_code(view), namespace)
    assert namespace["found"].scheme == ps.QSM(2, 2, 8)
    assert namespace["found"].channel == explorer.channel and "union_bound" in view["code"][-1]
    assert explorer.with_live_ranges().compute_view(views.show_scheme_ber, state)["figures"]


def test_live_drag_reports_value_before_first_adjustment():
    explorer = replace(EXPLORERS["2d-gsm"], panels=[views.show_mapping]).with_live_ranges()
    widget = LiveExplorer(explorer)
    for n_p in 2, 1, 4:
        set_sliders(widget, n_p=n_p)
    adjustments = parse_payload(widget.payload_widget.value)["adjustments"]
    assert adjustments == [["Active pinches A_p", "3", "1"]]
    set_sliders(widget, m=16)
    assert not parse_payload(widget.payload_widget.value)["adjustments"]


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("1d-gsm", ps.GSM(1, 6, 1, 2, 2)),
        ("2d-gsm", ps.SM(2, 2, 8, constellation="psk")),
        ("2d-qsm", ps.QSM(2, 2, 32, constellation="cross")),
        ("detectors", ps.QSM(2, 2, 4)),
        ("bound", ps.SM(1, 4, 4)),
        ("room", ps.GSM(1, 4, 1, 2, 4, patterns=[[0, 1], [2, 3]])),
        ("impairments", ps.SM(1, 4, 4)),
        ("moving", ps.SM(1, 2, 2)),
    ],
)
def test_show_starts_at_scheme_and_target(name, scheme, show):
    widget = show(name, ps.Room(2), scheme=scheme, ber=1e-3)
    view = get_views(widget)[-1]
    assert "BER 10⁻³" in view["text"] and "10⁻⁵" not in view["text"]
    assert view["figures"][0]["layout"]["shapes"][0]["y0"] == 1e-3
    copied_curves = run_copied_code(widget, scheme=scheme)["curves"]
    assert {curve.scheme for curve in copied_curves.values()} == {scheme}


def test_with_scheme_adds_missing_slider_values():
    explorer = EXPLORERS["2d-qsm"].with_scheme(ps.QSM(16, 32, 32, constellation="cross"))
    assert explorer.initial_state == {"n_wg": 16, "n_p": 32, "m": 32, "bound": False}
    assert explorer.sliders["n_wg"].values == [2, 4, 8, 16]
    assert 16 not in explorer.sliders["m"].values  # there is no cross of 16 points
    assert explorer.is_computed(explorer.initial_state)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("2d-qsm", {"scheme": ps.SM(1, 4, 4)}, "scheme must be QSM for this explorer, got SM"),
        ("1d-gsm", {"scheme": "GSM"}, "scheme must be SM or GSM"),
        ("design", {"scheme": ps.SM(1, 4, 4)}, "scheme must be None"),
        ("1d-gsm", {"scheme": ps.SM(1, 4, 2, constellation=[1, 1j])}, "named constellation"),
        ("2d-gsm", {"scheme": ps.SM(1, 4, 4), "channel": MEASURED}, r"n_r, 4\) for SM"),
        ("1d-qsm", {"ber": 0.5}, "ber must be"),
    ],
)
def test_show_rejects_unsupported_scheme_or_target(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        explorers.show(name, **arguments)


@pytest.mark.parametrize(("n_r", "ber"), [(1, 1e-5), (2, 1e-9), (16, 0.05)])
def test_sweep_extends_to_required_snr(n_r, ber, show):
    scheme = ps.QSM(2, 2, 4)
    view = get_views(show("1d-qsm", ps.Room(n_r), scheme=scheme, ber=ber))[-1]
    error = ps.Estimate(*view["needs"]) - ps.required_snr(scheme, ps.Room(n_r), ber, rel_error=0.1)
    assert abs(error.value) < 4 * error.stderr
    layout = view["figures"][0]["layout"]
    min_snr_db, max_snr_db = layout["xaxis"]["range"]
    assert min_snr_db < view["needs"][0] < max_snr_db
    assert 10.0 ** layout["yaxis"]["range"][0] < ber


class Keyhole(ps.Channel):
    """The example of `Channel`'s docstring: no dataclass fields, and no `n_r`."""

    def sample(self, scheme, n, seed=0):
        w = np.random.default_rng(seed).normal(size=(n, 2 + scheme.n_t, 2)) @ [1, 1j]
        return w[:, :2, None] * w[:, None, 2:] / 2


@pytest.mark.parametrize("name", ["1d-qsm", "detectors", "information", "list"])
def test_show_supports_channel_subclass(name, show):
    widget = show(name, Keyhole(), scheme=ps.QSM(2, 2, 4), ber=1e-2)
    assert "n_r" not in widget.controls
    run_copied_code(widget, channel=Keyhole())


def test_comparison_equals_difference_of_stated_snrs():
    explorer = EXPLORERS["moving"].with_scheme(ps.SM(1, 2, 4))
    state = explorer.initial_state | {"gap": 0.03}
    text = explorer.compute_view(views.show_layouts_ber, state)["text"]
    gap, fixed, following, _ = np.array(re.findall(r"([\d.]+) ± ([\d.]+)", text), float)
    assert gap[0] == pytest.approx(abs(fixed[0] - following[0]), abs=0.11)
    assert gap[1] <= np.hypot(fixed[1], following[1]) + 0.1


@pytest.mark.parametrize(("target_ber", "expected"), [(1e-5, [[110]]), (0.1, [])])
def test_plot_ber_names_upper_limits_and_omits_those_beyond_crossing(target_ber, expected):
    curve = curves.simulate_curve(
        ps.SM(1, 4, 4), ps.Room(), (70, 110), method="monte-carlo", max_symbols=300
    )
    traces = charts.plot_ber({"SM": curve}, SWEEP, target_ber)["data"]
    assert [trace["x"] for trace in traces if trace["name"] == "SM: upper limit"] == expected


def test_show_mapping_uses_singular_for_one_bit():
    assert "η = 1 bit, 1 pinch." in views.show_mapping(ps.SM(1, 2, 1), ps.Room())["text"]


def test_show_recomputes_after_draw_function_changes(show):
    scale = 1
    channel = ps.Drawn(lambda rng, n: scale * rng.normal(size=(n, 2, 16, 2)) @ [1, 1j])
    previous_figures = get_views(show("1d-qsm", channel))[-1]["figures"]
    scale = 0.9
    assert get_views(show("1d-qsm", channel))[-1]["figures"] != previous_figures


@pytest.mark.parametrize(
    ("name", "changes", "adjustments"),
    [
        ("2d-gsm", {"n_p": 2}, {"a_p": 2}),
        ("2d-gsm", {"a_wg": 6}, {"n_wg": 6}),
        ("1d-gsm", {"m": 1, "n_p": 2}, {"m": 2}),  # with m = 1, it would carry no bits
        ("constellations", {"m": 16}, {"constellation": "qam"}),
    ],
)
def test_invalid_state_adjusts_other_slider(name, changes, adjustments):
    explorer = EXPLORERS[name].with_live_ranges()
    widget = LiveExplorer(Explorer(explorer.sliders, explorer.create_scheme, [views.show_mapping]))
    assert set_sliders(widget, **changes)[0]["mapping"]
    assert widget.state == explorer.initial_state | changes | adjustments


@pytest.mark.parametrize(
    "channel",
    [
        ps.Rayleigh(2),
        MEASURED,
        ps.Room(2, np.inf, (1, 2, 3), d_x=5, d_y=5, csi_error=0.01),
        ps.Rayleigh(2, pilot_energy=1),
        ps.Rician(2, 3, tx_correlation=0.5),
        RICIAN,
        create_drawn_channel(8),
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_show_simulates_custom_channel(channel, show):
    widget = show("2d-gsm", channel)
    set_sliders(widget, n_wg=2)
    (curve,) = run_copied_code(widget, channel=channel)["curves"].values()
    assert curve.channel == channel and curve.scheme.n_wg == 2
    assert curve.snr_db[0] + channel.mean_gain_db(curve.scheme) == pytest.approx(7, abs=4)
    assert ("bound" in widget.controls) == (not channel.is_drawn)


@pytest.mark.parametrize("channel", [MEASURED, RICIAN], ids=["Measured", "Rician"])
def test_within_limits_sliders_to_matrix_size(channel):
    explorer = EXPLORERS["2d-gsm"].with_live_ranges().with_channel(channel)
    assert explorer.sliders["n_wg"].values == explorer.sliders["n_p"].values == [1, 2, 4, 8]
    for name, slider in explorer.sliders.items():
        for value in slider.values:
            state = explorer.find_valid_state(explorer.initial_state | {name: value}, [name])
            assert state[name] == value and state["n_wg"] * state["n_p"] == 8
            assert state["a_wg"] <= state["n_wg"] and state["a_p"] <= state["n_p"]


def test_within_takes_initial_state_from_channel_arguments():
    explorer = EXPLORERS["information"]
    assert explorer.with_channel(ps.Room(3, 7.5)).initial_state == {"k_db": 7.5, "n_r": 3}
    assert explorer.with_channel(ps.Rayleigh(2)).initial_state == {"n_r": 2}
    assert EXPLORERS["list"].with_channel(ps.Rayleigh()).initial_state["snr_db"] == 35
    assert explorer.with_channel(ps.Rician(3, 7.5)).initial_state == {"k_db": 7.5, "n_r": 3}
    assert explorer.with_channel(ps.Rician(2, 5, rx_correlation=np.eye(2))).initial_state == {
        "k_db": 5
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "channel", "changes"),
    [
        ("information", ps.Rician(2, 5, rx_correlation=0.5, pilot_energy=2), {"k_db": 0, "n_r": 3}),
        ("impairments", ps.Rician(2, 5), {"csi_error": 0.01}),
        ("intro", create_drawn_channel(16), {"eta": 5}),
        ("room", ps.Room(ue_area=((0, 5), (0, 5))), {"x": 3}),
    ],
)
def test_sliders_update_view_of_custom_channel(name, channel, changes, show):
    widget = show(name, channel)
    previous_figures = get_views(widget)[-1]["figures"]
    assert set_sliders(widget, **changes)[-1]["figures"] != previous_figures
    run_copied_code(widget, channel=channel)


@pytest.mark.parametrize(
    ("name", "channel", "message"),
    [
        ("room", ps.Rayleigh(), "channel must be a Room"),
        ("bound", MEASURED, r"channel fits no array .* \(realisations, n_r, 32\)"),
        ("bound", create_drawn_channel(32), "channel must have known statistics for this explorer"),
        (
            "rare-errors",
            create_drawn_channel(32),
            "channel must have known statistics for this explorer",
        ),
        ("intro", "room", "channel must be a channel"),
    ],
)
def test_show_rejects_unsupported_channel(name, channel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        explorers.show(name, channel)


@pytest.mark.slow
def test_find_best_gsm_matches_exhaustive_search():
    selected = curves.find_best_gsm(ps.SM(4, 8, 16), ps.Room(), SWEEP, 1e-5)
    required_snrs = {}
    for a_wg, a_p in itertools.product(range(1, 5), range(1, 9)):
        if a_wg * a_p > 1:
            index_bits = ps.GSM(4, 8, a_wg, a_p, 2).eta - 1
            scheme = ps.GSM(4, 8, a_wg, a_p, 2 ** (9 - index_bits))
            required_snrs[scheme] = ps.required_snr(scheme, ps.Room(), rel_error=0.15)
    for snr_db in required_snrs.values():
        excess = required_snrs[selected] - snr_db
        assert excess.value < 3 * excess.stderr


def test_received_samples_overlap_at_worst_pose_with_line_of_sight():
    def count_errors(k_db, spot):
        view = views.show_received_samples(ps.SM(1, 4, 4), ps.Room(k_db=k_db), spot, 85, 0)
        return len(view["figures"][0]["data"][0]["x"])

    assert count_errors(np.inf, "unlucky") > 10
    assert count_errors(0, "unlucky") < 10
    assert count_errors(np.inf, "typical") < 10


def test_plot_ber_marks_unconverged_points():
    def get_marked_snrs(**options):
        curve = curves.simulate_curve(ps.SM(1, 4, 4), ps.Room(), range(70, 75, 4), **options)
        traces = charts.plot_ber({"": curve}, SWEEP)["data"]
        return [trace["x"] for trace in traces if "precise" in trace["name"]]

    assert get_marked_snrs() == []
    assert get_marked_snrs(rel_error=0.001, max_symbols=2000) == [[70, 74]]


def test_call_quietly_keeps_warnings_of_other_callers(recwarn):
    arguments = ps.SM(1, 4, 4), ps.Rayleigh(), 1e-2
    curves.call_quietly(ps.required_snr, *arguments, rel_error=0.001, max_symbols=5000)
    assert not recwarn.list
    ps.required_snr(*arguments, rel_error=0.001, max_symbols=5000)
    assert recwarn.pop().category is ps.PrecisionWarning


def test_stale_result_does_not_replace_newer_view():
    started = threading.Event()
    released = threading.Event()
    texts = []

    def show_after_release(k):
        if k == 1:
            started.set()
            released.wait(30)
        return {"text": str(k)}

    widget = LiveExplorer(create_minimal_explorer(show_after_release))
    widget.payload_widget.observe(
        lambda change: texts.append(parse_views(change.new)[0]["text"]), "value"
    )
    widget.controls["k"].value = 1
    started.wait(30)
    widget.controls["k"].value = 2
    released.set()
    widget.futures[show_after_release].result()
    assert texts == ["Computing…", "Computing…", "2"]


def test_colab_updates_come_from_main_thread(monkeypatch):
    monkeypatch.setitem(sys.modules, "google.colab", types.ModuleType("google.colab"))
    widget = LiveExplorer(create_minimal_explorer(lambda k: {"text": str(2 // (2 - k))}))
    texts = []

    def record_text(change):
        if threading.current_thread() is threading.main_thread():
            texts.append(parse_views(change.new)[0]["text"])

    widget.payload_widget.observe(record_text, "value")
    widget.controls["k"].value = 1
    assert texts == ["Computing…", "2"] and not widget.controls["k"].continuous_update
    widget.controls["k"].value = 2
    assert texts[-1].startswith("ZeroDivisionError")


def test_render_html_escapes_markup():
    explorer = create_minimal_explorer(lambda k: {"text": "</script>", "figures": []}, ["<i>"])
    page = static.render_html(explorer)
    assert page.count("</script>") == 1 and "<i>" not in page
