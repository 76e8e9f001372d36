import pytest

import pass_sm as ps
from pass_sm.explorers import verdict
from pass_sm.explorers.catalogue import EXPLORERS

SMALL_ARRAY = ps.GSM(2, 2, 2, 2, 16)


def test_verdict_page_holds_every_slider_combination():
    explorer = EXPLORERS["verdict"]
    states = list(explorer.iter_states(explorer.sliders))
    assert all(explorer.is_computed(s) and not explorer.get_validation_error(s) for s in states)
    assert explorer.initial_state | {"n_r": 2, "criterion": "coded", "knows": "nearest"} in states


def test_verdict_follows_array_rate_and_ber():
    explorer = EXPLORERS["verdict"].with_scheme(SMALL_ARRAY)
    view = explorer.compute_view(verdict.show_ranking, explorer.initial_state)
    assert "ps.contest(4, " in view["code"][1] and "max_n_wg=2, max_n_p=2" in view["code"][1]
    view = verdict.show_ranking(SMALL_ARRAY, ps.Room(), "nothing", 1, "uncoded", ber=1e-3)
    assert "ber=0.001" in view["code"][1]
    assert "Uncoded is the SNR for a BER of 10⁻³" in view["text"] and "Coded is" in view["text"]


def test_verdict_winner_has_longest_and_only_opaque_bar():
    room = ps.Room(n_r=1)
    result = ps.contest(4, room, max_n_wg=2, max_n_p=2, rf_chains=2)
    view = verdict.show_ranking(SMALL_ARRAY, room, "nothing", 2, "uncoded", ber=1e-5)
    (length, label, opacity), *other_bars = sorted(
        (
            bar
            for trace in view["figures"][0]["data"]
            for bar in zip(trace["x"], trace["y"], trace["marker"]["opacity"], strict=True)
        ),
        reverse=True,
    )
    expected_length = (result.entries[-1].snr_db - result["Alamouti"].snr_db).value
    assert length == pytest.approx(expected_length, abs=0.01)
    assert "★ Alamouti" in label and opacity == 1
    assert all(opacity < 1 and "★" not in label for _, label, opacity in other_bars)


def test_verdict_names_winner_of_single_entry():
    view = verdict.show_ranking(ps.SM(1, 1, 4), ps.Room(), "nothing", 1, "uncoded", ber=1e-3)
    assert view["text"].startswith("The winner: one pinch.")
