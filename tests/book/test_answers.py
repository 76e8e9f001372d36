"""Check the answer to each chapter's "Try it" on the precomputed states of its page."""

import re
from itertools import product

import numpy as np
import pytest

import pass_sm as ps
from pass_sm.explorers import views
from pass_sm.explorers.catalogue import EXPLORERS
from pass_sm.explorers.explorer import format_readout

from .pages import load_built_explorers

pytestmark = pytest.mark.slow


def get_view(name, panel_index=-1, **changes):
    """Return a view from the built book, or compute it if no page has the explorer `name`."""
    explorer = EXPLORERS[name]
    state = explorer.initial_state | changes
    if name not in load_built_explorers():
        return explorer.compute_view(explorer.panels[panel_index], state)
    payload = load_built_explorers()[name]
    parts = payload["parts"]
    readouts = tuple(format_readout(state[slider]) for slider in payload["readouts"])
    state_index = list(product(*payload["readouts"].values())).index(readouts)
    view = parts[payload["states"][state_index][panel_index]]
    figures = [{"data": [parts[index] for index in figure["data"]]} for figure in view["figures"]]
    return view | {"figures": figures}


def get_headline(*args, **changes):
    """Return the first sentence of a view, which the page renders in bold."""
    return re.split(r"(?<=\.) ", get_view(*args, **changes)["text"])[0]


def parse_number(pattern, *args, **changes):
    """Return the number that matches the # of `pattern` in a view's headline."""
    to_ascii = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789")
    headline = get_headline(*args, **changes).translate(to_ascii)
    headline = re.sub(r"\(([\d.]+) ± [\d.]+\)×", r"\1×", headline)
    headline = re.sub(r"\b10-", "1e-", headline.replace("×10-", "e-"))
    match = re.search(pattern.replace("#", r"([-+]?\d+(?:\.\d+)?(?:e-\d+)?)"), headline)
    assert match, headline
    return float(match[1])


def get_traces(view):
    """Return the traces of a view's first figure, by name."""
    return {trace.get("name"): trace for trace in view["figures"][0]["data"]}


def test_intro_higher_rate_costs_plain_qam_most():
    def get_snr_increase(name):
        return parse_number(f"{name} needs #", "intro", eta=10) - parse_number(
            f"{name} needs #", "intro"
        )

    assert (
        get_snr_increase("Plain QAM")
        > max(get_snr_increase("2D-SM"), get_snr_increase("2D-GSM")) + 3
    )
    assert not re.search("ahead|behind|level", get_view("intro")["text"])


def test_room_corner_widens_gain_range():
    assert (
        parse_number("is # dB above", "room", 0, x=1, y=1)
        > parse_number("is # dB above", "room", 0) + 2
    )


def test_1d_gsm_two_pinches_need_less_snr_than_one():
    one_pinch = {"a_p": 1, "m": 16}
    assert (
        parse_number("η = #", "1d-gsm", 0) == parse_number("η = #", "1d-gsm", 0, **one_pinch) == 8
    )
    assert parse_number("needs #", "1d-gsm", **one_pinch) > parse_number("needs #", "1d-gsm") + 1


def test_received_errors_increase_at_low_snr_and_worst_pose():
    def count_errors(**changes):
        marker_count = len(get_view("received", 0, **changes)["figures"][0]["data"][0]["x"])
        assert parse_number("# of these", "received", 0, **changes) == marker_count
        return marker_count

    assert count_errors() < 3
    assert count_errors(snr_db=65) > 20
    assert count_errors(spot="unlucky", k_db=np.inf) > 10


def test_received_states_each_snr_once_at_worst_pose():
    text = get_view("received", spot="unlucky", k_db=np.inf)["text"]
    assert re.findall(r"(UE \w+) needs \d", text) == ["UE here", "UE anywhere"]


def test_qsm_doubled_pinches_add_two_bits_at_lower_snr_than_qam():
    assert parse_number("η = #", "1d-qsm", 0, n_p=16) == parse_number("η = #", "1d-qsm", 0) + 2
    initial_db = parse_number("needs #", "2d-qsm")
    more_pinches_db = parse_number("needs #", "2d-qsm", n_p=8)
    larger_qam_db = parse_number("needs #", "2d-qsm", m=16)
    assert initial_db < more_pinches_db < larger_qam_db - 2


def test_2d_gsm_rate_rises_with_active_pinches_only():
    pinch_bits = [parse_number("# pinch", "2d-gsm", 0, a_wg=1, a_p=a_p) for a_p in (1, 2, 3, 4)]
    assert pinch_bits == [3, 4, 5, 6]
    rates = [parse_number("η = #", "2d-gsm", 0, a_wg=a_wg, a_p=4) for a_wg in (1, 2, 3, 4)]
    assert rates == [10, 10, 10, 8]


def test_2d_gsm_has_most_schemes():
    def count_schemes(explorer):
        size_names = [
            name for name in explorer.sliders if name in ("n_wg", "n_p", "a_wg", "a_p", "m")
        ]
        return sum(
            not explorer.get_validation_error(explorer.initial_state | state)
            for state in explorer.iter_states(size_names)
        )

    gsm_explorer = EXPLORERS["2d-gsm"]
    assert min(len(slider.values) for slider in gsm_explorer.sliders.values()) >= 4
    assert max(EXPLORERS.values(), key=count_schemes) is gsm_explorer


def test_detectors_decoupled_floor_falls_with_antennas_but_remains():
    assert (
        parse_number("BER #", "detectors", n_r=1)
        > 2 * parse_number("BER #", "detectors", n_r=8)
        > 0.1
    )


def test_bound_is_tight_at_low_ber():
    assert 1e-5 < parse_number("From BER #", "bound") < 0.1
    assert "does not stay" in get_headline("bound", n_gc=1)


def test_rare_errors_upper_limit_is_inverse_to_symbol_count():
    limits = [parse_number("under #", "rare-errors", symbols=count) for count in (300, 3000)]
    assert limits[0] == pytest.approx(10 * limits[1])
    assert parse_number("sampling gives #", "rare-errors") < 1e-10


def test_2d_qsm_bound_stays_above_simulation():
    for n_p in (2, 4, 8, 16):
        traces = get_view("2d-qsm", n_p=n_p, bound=True)["figures"][0]["data"]
        points = {
            trace.get("name"): dict(zip(trace["x"], trace["y"], strict=True)) for trace in traces
        }
        low_bers = {snr: ber for snr, ber in points["2D-QSM"].items() if 1e-8 < ber < 1e-4}
        assert low_bers and all(points["Union bound"][snr] >= ber for snr, ber in low_bers.items())


@pytest.mark.parametrize("n_p", [4, 8])
def test_equal_rate_gsm_gain_increases_with_rate(n_p):
    gain_pattern = "GSM is # ± 0.[01]\\d* dB ahead of 2D-QSM"
    low, middle, high = (
        parse_number(gain_pattern, "equal-rate", eta=eta, n_p=n_p) for eta in (9, 11, 13)
    )
    assert low + 0.3 < middle < high + 0.3
    assert n_p != 8 or (low, high) == pytest.approx((2, 4), abs=0.5)
    assert "behind" in get_headline("equal-rate", eta=7, n_p=4)


def test_constellations_psk_has_small_branch_amplitudes():
    name = "constellations"
    psk = {"constellation": "psk"}
    assert parse_number("amplitude #", name, 0, **psk) < parse_number("amplitude #", name, 0) / 2
    assert parse_number("needs #", name, **psk) > parse_number("needs #", name) + 3
    rings = get_view(name, 0, **psk)["figures"][1]["data"][0]
    assert len(rings["x"]) == 8 and np.minimum(np.abs(rings["x"]), np.abs(rings["y"])).max() < 0.1


def test_placement_smaller_spacing_lowers_then_raises_required_snr():
    gsm_pattern = r" # ± 0.[01]\d* dB for [^;]*2D-GSM"
    assert "this makes no clear difference for all three" in get_headline("placement")
    assert (
        0.3
        < parse_number("saves" + gsm_pattern, "placement", pinch_spacing=1.5, waveguide_spacing=3)
        < 1.5
    )
    assert (
        2
        < parse_number(
            "costs" + gsm_pattern, "placement", pinch_spacing=0.03, waveguide_spacing=0.03
        )
        < 3
    )


def test_impairments_only_csi_error_causes_floor():
    assert parse_number("costs #", "impairments", waveguide_loss=0.5) > 3
    assert parse_number("costs #", "impairments", blockage=0.1) > 3
    for csi_error in (0.01, 0.03):
        assert "floor" in get_headline("impairments", csi_error=csi_error)


def test_format_required_snr_gives_limit_for_flat_curve():
    ber = np.array([1e-2, 1.1e-3, 0.98e-3, 0.95e-3])
    columns = [70, 80, 90, 100], ber, ber / 5, [False] * 4, [1000] * 4, ["monte-carlo"] * 4
    flat_curve = ps.Curve(ps.SM(1, 2, 2), ps.Room(), *columns, 0, {})
    assert flat_curve.crossing(1e-3).stderr > 5
    assert views.format_required_snr(flat_curve, 1e-3) == "over 70 dB"


def test_information_line_of_sight_shifts_snr_little():
    shifts = re.findall(r"([\d.]+) ±", get_headline("information", k_db=np.inf))
    assert "line of sight" in get_headline("information") and all(
        float(shift) < 2 for shift in shifts
    )


def test_list_halving_saves_few_operations_and_multiplies_errors():
    def get_ber(**changes):
        return get_traces(get_view("list", **changes))["This list"]["y"][0]

    for size in (2, 4, 8):
        assert parse_number("saves #%", "list", list_size=size) < 12
        assert parse_number(r"errors grow \w+ # times", "list", list_size=size) > 2
    assert get_ber(list_size=16) < 1e-3
    assert get_ber(list_size=8, snr_db=80) < 1.5 * get_ber(list_size=32, snr_db=80)
    traces = get_traces(get_view("list", list_size=2))
    assert traces["This list"]["y"][0] == max(traces["List"]["y"]) > 0.05


@pytest.mark.parametrize("snr_db", EXPLORERS["list"].sliders["snr_db"].values)
def test_list_ber_is_not_below_exact_ml(snr_db):
    traces = get_traces(get_view("list", snr_db=snr_db))
    (ml_ber,) = (trace["y"][0] for name, trace in traces.items() if name.startswith("Exact ML"))
    assert min(np.add(traces["List"]["y"], traces["List"]["error_y"]["array"])) >= ml_ber
    assert min(traces["List"]["y"]) > 0.98 * ml_ber


def test_design_plots_front_of_one_scheme():
    assert "None clearly" in get_headline("design", max_n_wg=2)
    assert parse_number("needs # ±", "design", eta=9, max_n_wg=2) > 1
    front = get_traces(get_view("design", max_n_wg=2))["Pareto front"]
    assert len(front["x"]) == len(front["text"]) == 1 and "markers" in front["mode"]


def test_moving_smallest_spacing_is_not_optimal():
    assert "ahead of Fixed" in get_headline("moving") and "behind Fixed" in get_headline(
        "moving", gap=0.03
    )


def test_users_only_joint_receiver_has_no_floor():
    floor_pattern = r"has a floor at a BER of # ±"
    floors = [
        parse_number(floor_pattern, "users", y=y) for y in EXPLORERS["users"].sliders["y"].values
    ]
    assert min(floors) > 0.03 and floors[-1] > 2 * floors[1]
    assert parse_number(floor_pattern, "users", receiver="whiten") < floors[1] / 1.5
    assert get_headline("users", receiver="joint").startswith("User 0 shows no floor")
    traces = get_traces(get_view("users", receiver="joint"))
    assert {"User 0", "User 1", "User 0, neighbour silent"} <= traces.keys()


@pytest.mark.parametrize(("impairments", "ber"), [({}, "10⁻⁵"), ({"csi_error": 0.01}, "10⁻³")])
def test_design_ranks_at_higher_ber_with_csi_error(impairments, ber):
    view = views.show_designs(ps.Room(**impairments), 2, 1, 2, 1e-5)
    assert f"SNR for BER {ber} (dB)" in str(view["figures"][0]["layout"]["yaxis"])
