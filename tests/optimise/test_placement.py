import dataclasses

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import paper, plain
from pass_sm.optimise.placement import _PlacementSearch, list_representative_words
from pass_sm.simulation.executor import InlineExecutor

from ..helpers import SCHEMES

ROOM = ps.Room(ue=(7, 12, 0.5))
SMALL_SCHEME = ps.QSM(2, 4, 4)


def measure_gain_db(scheme, before, after, ber=1e-5):
    return (ps.required_snr(scheme, before, ber) - ps.required_snr(scheme, after, ber)).value


def compute_spacings(scheme, room):
    return np.diff(np.sort(room.pinches[:, 0].reshape(scheme.n_wg, -1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "min_gain_db"), [("2D-SM", 3.5), ("2D-GSM", 9.5), ("2D-QSM", 5.5)]
)
def test_placement_gains_over_grid(name, min_gain_db):
    scheme = paper.PANELS["b"][name]
    placed = ps.place_pinches(scheme, ROOM)
    assert measure_gain_db(scheme, ROOM, placed) > min_gain_db
    assert compute_spacings(scheme, placed).min() >= ROOM.wavelength / 2 * (1 - 1e-9)
    np.testing.assert_array_equal(placed.pinches[:, 1:], ROOM.pinch_positions(scheme)[:, 1:])


ONE_PATTERN = [
    ps.GSM(2, 3, 2, 3, 128),
    ps.GSM(2, 3, 2, 3, 32, constellation="cross"),
    ps.GSM(2, 3, 2, 3, 2, constellation=[0, 2**0.5]),
    ps.GSM(2, 3, 1, 2, 8, constellation="psk", patterns=[(1, 5)]),
]
TWO_STREAMS = ps.Streams([ps.SM(1, 2, 4), ps.SM(1, 2, 2)])


@pytest.mark.parametrize(
    ("scheme", "orbit"),
    [
        (ps.SM(2, 2, 16), 4),
        (ps.SM(2, 2, 16, constellation="psk"), 4),
        (ps.Streams([ps.SM(1, 2, 4)] * 2), 4),
        (ps.SM(2, 2, 32, constellation="cross"), 2),
        (ps.QSM(2, 2, 4), 2),  # a rotation by 90° would swap the two waveguides' branches
        (ps.SM(1, 4, 1), 1),
        (ps.SM(1, 1, 8, constellation=ps.psk(8)[[0, 1, 2, 3, 4, 5, 7, 6]]), 1),
        (ps.Codebook(np.array([[0], [1], [-1], [1j]]) * (4 / 3) ** 0.5), 1),
    ],
    ids=repr,
)
def test_representative_words_use_only_error_preserving_rotations(scheme, orbit):
    assert len(list_representative_words(scheme.codebook)) * orbit == 2**scheme.eta


@pytest.mark.parametrize("scheme", [*SCHEMES, *ONE_PATTERN, TWO_STREAMS], ids=repr)
def test_objective_matches_chernoff_sum_and_finite_differences(scheme):
    room = dataclasses.replace(ROOM, n_r=3, waveguide_loss=0.3, path_loss_exponent=2.4)
    search = _PlacementSearch(scheme, room, 1e-5, 0.03, 0, 0, InlineExecutor())
    x = search.initial_x
    blockage = search.compute_blockage(x)
    # One node of the quadrature lies at twice c, and has the weight of a half.
    chernoff = 2 * plain.union_bound(
        scheme.codebook, *room.moments(scheme), 78 - 10 * np.log10(2), 1
    )
    assert search.evaluate_bound(x, 78, blockage)[0] == pytest.approx(
        np.log(chernoff / 8), abs=1e-9
    )

    search = _PlacementSearch(
        scheme, dataclasses.replace(room, blockage=0.01), 1e-5, 0.03, 0.01, 0, InlineExecutor()
    )
    blockage = search.compute_blockage(x)
    phases, direction = np.random.default_rng(0).normal(size=(2, len(x)))
    for free_phases in (None, phases):
        _, x_gradient, phase_gradient, snr_gradient = search.evaluate_bound(
            x, 78, blockage, free_phases
        )
        values = [
            search.evaluate_bound(
                x + step * direction,
                78 + step,
                blockage,
                None if free_phases is None else free_phases + step,
            )[0]
            for step in (-1e-7, 1e-7)
        ]
        slope = (
            x_gradient @ direction
            + snr_gradient
            + (0 if free_phases is None else phase_gradient.sum())
        )
        assert np.diff(values)[0] / 2e-7 == pytest.approx(slope, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    "room",
    [
        ps.Room(1, np.inf, (0, 0, 0)),
        ps.Room(2, -np.inf, (20, 3, 1), waveguide_loss=0.5),
        ps.Room(ue=(3, 4, 0), follow=True, pinch_spacing=0.5, frequency=28e9, n_g=1),
    ],
    ids=repr,
)
def test_placement_improves_snr_and_keeps_constraints(room):
    placed = ps.place_pinches(SMALL_SCHEME, room, 1e-4, min_spacing=0.5)
    assert (
        compute_spacings(SMALL_SCHEME, placed).min() >= 0.5 - 1e-9
        and measure_gain_db(SMALL_SCHEME, room, placed, 1e-4) > 0
    )
    assert dataclasses.replace(placed, pinches=None) == dataclasses.replace(
        room, follow=False, pinch_spacing=None
    )
    repeated = ps.place_pinches(SMALL_SCHEME, placed, 1e-4, min_spacing=0.5, seed=1)
    assert repeated == placed or measure_gain_db(SMALL_SCHEME, placed, repeated, 1e-4) > 0


def test_placement_aligns_beam_phases():
    scheme = ps.GSM(2, 4, 2, 4, 256)
    room = ps.place_pinches(scheme, dataclasses.replace(ROOM, n_r=1))
    (mean,), _ = room.moments(scheme)
    assert abs(mean.sum()) > 0.99 * abs(mean).sum()
    assert abs(room.pinches[:, 0] - ROOM.ue[0]).max() < 1


def test_streams_support_placement_but_not_pattern_choice():
    placed = ps.place_pinches(TWO_STREAMS, ROOM)
    assert measure_gain_db(TWO_STREAMS, ROOM, placed) > 1
    with pytest.raises(TypeError, match="for Streams, each part in turn"):
        ps.choose_patterns(TWO_STREAMS, ROOM)


def test_single_pinch_reaches_analytic_optimum():
    scheme = ps.SM(1, 1, 16)
    assert ps.place_pinches(scheme, ROOM).pinches[0, 0] == pytest.approx(7, abs=0.15)
    # The attenuation a, in nepers per metre, balances the path loss where a·d² = 7 - x.
    a = 1 * np.log(10) / 20
    squared_distance = 2**2 + 2**2
    best = 7 - (1 - np.sqrt(1 - 4 * a**2 * squared_distance)) / (2 * a)
    lossy = ps.place_pinches(scheme, dataclasses.replace(ROOM, waveguide_loss=1))
    assert lossy.pinches[0, 0] == pytest.approx(best, abs=0.15)


@pytest.mark.slow
def test_placement_accounts_for_blockage():
    scheme = ps.GSM(2, 4, 1, 2, 4)
    blocked = dataclasses.replace(ROOM, blockage=0.05)
    naive = dataclasses.replace(ps.place_pinches(scheme, ROOM), blockage=0.05)
    placed = ps.place_pinches(scheme, blocked)
    assert (
        measure_gain_db(scheme, blocked, placed) > 1 and measure_gain_db(scheme, naive, placed) > 0
    )


@pytest.mark.slow
def test_robust_placement_tolerates_position_error():
    scheme = ps.GSM(2, 4, 1, 2, 4)
    tuned, robust = (ps.place_pinches(scheme, ROOM, position_error=error) for error in (0, 0.03))
    ues = np.array(ROOM.ue) + np.random.default_rng(9).normal(size=(400, 3)) * [0.03, 0.03, 0]
    moved = [
        plain.union_bound(scheme.codebook, *plain.moments(pinches, ues), 80, 4).mean()
        for pinches in (robust.pinches, tuned.pinches, ROOM.pinch_positions(scheme))
    ]
    assert moved[0] < min(moved[1:])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("room must have ue=.*follow=True", lambda: ps.place_pinches(SMALL_SCHEME, ps.Room())),
        ("room must be a Room", lambda: ps.place_pinches(SMALL_SCHEME, ps.Rayleigh())),
        (
            "min_spacing must be at most 6.66",
            lambda: ps.place_pinches(SMALL_SCHEME, ROOM, min_spacing=7),
        ),
        ("position_error must be", lambda: ps.place_pinches(SMALL_SCHEME, ROOM, position_error=-1)),
        ("limit of 14", lambda: ps.place_pinches(ps.QSM(8, 32, 16), ROOM)),
        (
            "csi_error=0",
            lambda: ps.place_pinches(SMALL_SCHEME, ps.Room(ue=(1, 1, 1), csi_error=0.1)),
        ),
        ("follow=True.*pinches", lambda: ps.Room(follow=True, pinches=[(1, 1, 3)])),
        ("follow must be True or False", lambda: ps.Room(follow="yes")),
        ("needs ue=", lambda: ps.Room(follow=True).pinch_positions(SMALL_SCHEME)),
        (
            "pinch_spacing must be at most",
            lambda: ps.Room(follow=True, pinch_spacing=7).sample(SMALL_SCHEME, 1),
        ),
    ],
)
def test_placement_rejects_invalid_arguments(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
