import contextlib
import itertools

import numpy as np
import pandas as pd
import pytest

import pass_sm as ps

from ..helpers import gaussian


def test_error_floor_is_not_reached():
    assert ps.required_snr(ps.QSM(2, 4, 4), ps.Room(), detector="decoupled").value == np.inf
    result = ps.design(4, 2, 2, channel=ps.Rayleigh(1, csi_error=0.5))
    assert result.front == () and "not reached" in str(result)


@pytest.mark.parametrize("eta", [1, 4, 9])
def test_feasible_schemes_lists_each_scheme_once(eta):
    expected = set()
    for n_wg, n_p, a_wg, a_p, k in itertools.product(
        *[range(1, n + 1) for n in (4, 8, 4, 8)], range(11)
    ):
        for kind, sizes in ((ps.GSM, (n_wg, n_p, a_wg, a_p)), (ps.QSM, (n_wg, n_p))):
            with contextlib.suppress(ValueError):
                if k <= eta and kind(*sizes, 2**k).eta == eta:
                    expected.add((*sizes, 2**k))
    listed = [
        (s.n_wg, s.n_p, s.m) if isinstance(s, ps.QSM) else (s.n_wg, s.n_p, s.a_wg, s.a_p, s.m)
        for s in ps.feasible_schemes(eta, 4, 8)
    ]
    assert sorted(listed) == sorted(expected)


def test_front_is_undominated_and_matches_simulation():
    result = ps.design(6, 2, 4, 1e-4, ps.Rayleigh())
    assert result == ps.design(6, 2, 4, 1e-4, ps.Rayleigh())
    frame = pd.DataFrame(result.rows())
    front = frame[frame.status == "front"]
    assert len(front) > 1 and (front.snr_db.diff().dropna() < -3 * front.stderr_db[1:]).all()
    best = frame.snr_db.where(frame.status == "front").ffill()
    assert (frame.snr_db > best - 5 * frame.stderr_db).all()
    for candidate in result.front:
        snr = candidate.snr_db
        curve = ps.simulate(
            candidate.scheme, result.channel, snr.value + np.array([-1, 1]), 9, method="monte-carlo"
        )
        difference = curve.crossing(1e-4) - snr
        assert snr.stderr < 0.15 and abs(difference.value) < 4 * difference.stderr


def test_design_fits_measured_matrix_shape():
    channel = ps.Measured(gaussian(np.random.default_rng(0), 200, 2, 4))
    assert {c.scheme.n_t for c in ps.design(4, 2, 4, 1e-2, channel).candidates} == {4}


@pytest.mark.parametrize("seed", range(8))
def test_front_excludes_chance_winners(seed):
    front = ps.design(4, 2, 4, 1e-4, ps.Rayleigh(), seed=seed).front
    assert [(c.scheme.n_t, c.scheme.m) for c in front] == [(1, 16), (2, 8), (4, 4)]


def test_equivalent_schemes_share_measurement():
    snrs = {c.scheme: c.snr_db for c in ps.design(4, 2, 4, 1e-4, ps.Rayleigh()).candidates}
    assert snrs[ps.GSM(2, 1, 2, 1, 16)] == snrs[ps.SM(1, 1, 16)]
    assert snrs[ps.SM(2, 2, 4)] == snrs[ps.SM(1, 4, 4)] != snrs[ps.GSM(1, 4, 1, 2, 4)]


def test_design_supports_deterministic_channel():
    result = ps.design(2, 1, 4, channel=ps.Room(1, np.inf, (7, 12, 0.5)))
    assert result.front and all(np.isfinite(c.snr_db.stderr) for c in result.candidates)


def test_design_supports_other_constellations():
    schemes = ps.feasible_schemes(5, 1, 2, constellations=["QAM", "psk", "cross"])
    assert {(s.m, s.constellation) for s in schemes} == {
        (32, "qam"), (32, "psk"), (32, "cross"), (16, "qam"), (16, "psk"),
    }  # fmt: skip
    assert [s for s in schemes if s.constellation == "qam"] == ps.feasible_schemes(5, 1, 2)
    best = ps.design(5, 1, 1, 1e-6, ps.Measured([[1]]), constellations=("qam", "psk", "cross"))
    assert [c.scheme.constellation for c in best.front] == ["qam", "cross"]
    with pytest.raises(ValueError, match="constellations must be one of"):
        ps.design(5, 1, 1, constellations=["apsk"])


def test_layout_baselines_match_required_snr():
    result = ps.design(4, 1, 4, baselines=True)
    one_pinch = ps.SM(1, 1, 16)
    fixed, following, array, _ = result.baselines.values()
    assert fixed.scheme == following.scheme == one_pinch and not ps.design(2, 1, 1).baselines
    assert fixed.snr_db.value == pytest.approx(81.5, abs=0.3)
    difference = following.snr_db - ps.required_snr(one_pinch, ps.Room(follow=True))
    assert (
        abs(difference.value) < 4 * difference.stderr
        and following.snr_db.value < fixed.snr_db.value - 1
    )
    # Four antennas in phase, a few centimetres apart, are no worse than the best of them alone.
    assert array.snr_db.value < fixed.snr_db.value + 0.3 and "λ/2 array" in str(result)
    assert [row["status"] for row in result.rows()][-4] == "baseline: one fixed pinch"
    with pytest.raises(ValueError, match=r"baselines=True.*must be a Room"):
        ps.design(4, 1, 4, channel=ps.Rayleigh(), baselines=True)


def test_contest_baselines_match_contest_entries():
    room = ps.Room(2)
    options = {"ber": 1e-2, "rel_error": 0.2, "max_n_wg": 4, "max_n_p": 1}
    result = ps.design(4, channel=room, baselines=True, **options)
    expected_costs = {
        "selection": (1, 2),
        "Alamouti": (2, 0),
        "2 streams": (2, 0),
        "4 streams": (4, 0),
    }
    rows = {row["name"]: row for row in result.rows()[-4:]}
    assert {
        name: (r["rf_chains"], r["feedback_bits"]) for name, r in rows.items()
    } == expected_costs
    assert "Alamouti (RF chains: 2, feedback bits: 0)" in str(result)
    for name in expected_costs:
        knows = "nearest" if name == "selection" else "nothing"
        entry = ps.contest(4, room, knows, only=name, **options)[name]
        assert result.baselines[name] == ps.Candidate(
            entry.scheme, entry.snr_db, entry.operations, entry
        )


@pytest.mark.parametrize(
    ("eta", "room", "expected_names"),
    [
        (1, ps.Room(), ["selection"]),
        (2, ps.Room(csi_error=1e-3), []),
        (2, ps.Room(follow=True), []),
        (2, ps.Room(ue=(3, 4, 0)), ["Alamouti", "2 streams"]),
        (2, ps.Room(waveguide_spacing=30), []),
    ],
)
def test_unsupported_baselines_are_omitted(eta, room, expected_names):
    result = ps.design(eta, 2, 1, 1e-2, room, baselines=True, rel_error=0.3)
    assert list(result.baselines)[3:] == expected_names
