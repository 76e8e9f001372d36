import itertools

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain
from pass_sm.optimise.patterns import _assign_labels
from pass_sm.plain import gaussian


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "min_gain_db"), [(True, 0.7), (False, 2.4)])
def test_choose_patterns_gains_in_room(shared, min_gain_db):
    scheme = ps.GSM(4, 8, 2, 3, 4)
    room = ps.Room()
    chosen = ps.choose_patterns(scheme, room, shared=shared)
    gain = ps.required_snr(scheme, room, seed=1) - ps.required_snr(chosen, room, seed=2)
    assert chosen.eta == 9 and gain.value > min_gain_db
    waveguides, pinches = np.divmod(chosen.patterns.reshape(-1, 2, 3), 8)
    assert (np.ptp(waveguides, axis=2) == 0).all()
    assert (pinches[:, 0] == pinches[:, 1]).all() == shared


@pytest.mark.parametrize(
    "channel",
    [
        ps.Rayleigh(2),
        ps.Room(2, ue=(7, 12, 0.5)),
        ps.Measured(gaussian(np.random.default_rng(0), 20, 2, 4)),
    ],
    ids=repr,
)
def test_choose_patterns_is_near_exhaustive_optimum(channel):
    scheme = ps.GSM(1, 4, 1, 2, 2)
    chosen = ps.choose_patterns(scheme, channel, 1e-4)
    snr_db = ps.required_snr(chosen, channel, 1e-4).value
    alternatives = [
        ps.GSM(1, 4, 1, 2, 2, patterns=[sets[k] for k in order])
        for sets in itertools.combinations(itertools.combinations(range(4), 2), 4)
        for order in ((0, 1, 2, 3), (0, 1, 3, 2), (0, 3, 1, 2))
    ]
    bounds = [ps.union_bound(s, channel, snr_db).ber[0] for s in (chosen, scheme, *alternatives)]
    assert bounds[0] <= 1.02 * bounds[1] and bounds[0] < 1.3 * min(bounds)


def test_assign_labels_gives_gray_code_on_ring():
    ring = np.random.default_rng(0).permutation(8)
    confusion = np.zeros((8, 8))
    confusion[ring, np.roll(ring, 1)] = confusion[np.roll(ring, 1), ring] = 1
    labels = np.argsort(_assign_labels(confusion))
    assert plain.bit_errors(ring, np.roll(ring, 1)).sum() > 10
    assert plain.bit_errors(labels[ring], labels[np.roll(ring, 1)]).sum() <= 10


@pytest.mark.parametrize("scheme", [ps.GSM(1, 3, 1, 3, 4), ps.GSM(3, 3, 2, 1, 1)], ids=repr)
def test_choose_patterns_handles_degenerate_schemes(scheme):
    room = ps.Room(2, blockage=0.01, follow=True, pinch_spacing=1)
    assert ps.choose_patterns(scheme, room, 1e-3, shared=False).eta == scheme.eta


@pytest.mark.parametrize(
    ("message", "scheme", "channel"),
    [
        ("scheme must be a GSM", ps.QSM(2, 2, 4), ps.Room()),
        ("csi_error=0", ps.GSM(1, 4, 1, 2, 4), ps.Room(csi_error=0.1)),
        ("at most 4096 patterns", ps.GSM(1, 16, 1, 8, 1), ps.Room()),
    ],
)
def test_choose_patterns_rejects_invalid_arguments(message, scheme, channel):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.choose_patterns(scheme, channel)
