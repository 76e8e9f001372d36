import re
import warnings

import numpy as np
import pytest

import pass_sm as ps

SCHEME = ps.SM(1, 4, 4)
MEASURED = ps.Measured(ps.Rayleigh(2).sample(SCHEME, 1000))


@pytest.mark.parametrize(
    "call",
    [
        lambda: ps.simulate(SCHEME, MEASURED, [10, 40]),
        lambda: ps.union_bound(SCHEME, MEASURED, 40),
        lambda: ps.study(SCHEME, [ps.Rayleigh(), MEASURED], 40),
        lambda: ps.required_snr(SCHEME, MEASURED, 1e-8),
        lambda: ps.design(3, 1, 4, 1e-8, MEASURED, rel_error=0.2),
    ],
)
def test_rate_dominated_by_few_matrices_warns(call):
    with pytest.warns(ps.PrecisionWarning, match="1,000 matrices represent") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_measured_matches_source_channel_above_stated_rate():
    with pytest.warns(ps.PrecisionWarning) as caught:
        ps.union_bound(SCHEME, MEASURED, 40)
    min_valid_rate = float(re.search(r"about (\S+)", str(caught[0].message))[1])
    snr_db = ps.required_snr(SCHEME, ps.Rayleigh(2), 5 * min_valid_rate).value
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 2.5 < ps.simulate(SCHEME, MEASURED, snr_db).ber[0] / min_valid_rate < 10
    assert 1e-5 < min_valid_rate < 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "matrices", [np.eye(4), MEASURED.matrices[:8], np.tile(np.eye(4), (100, 1, 1))]
)
def test_fixed_channels_do_not_warn(matrices):
    assert ps.union_bound(SCHEME, ps.Measured(matrices), 40).ber[0] < 1e-9


@pytest.mark.parametrize("snr_db", [10, range(0, 31, 10), range(0, 51, 10)], ids=repr)
def test_path_loss_warning_suggests_range_that_spans_curve(snr_db):
    with pytest.warns(UserWarning, match=" path loss of 6") as caught_warnings:
        ps.simulate(SCHEME, ps.Room(), snr_db)
    arguments = re.search(r"Try range\((.*)\)", str(caught_warnings[0].message))[1]
    suggested_db = range(*map(int, arguments.split(",")))
    curve = ps.simulate(SCHEME, ps.Room(), suggested_db, rel_error=0.3)
    assert curve.ber[0] > 0.1 and curve.ber[-1] < 1e-5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scheme", "room", "snr_db"),
    [
        (SCHEME, ps.Room(16), 56),
        (SCHEME, ps.Room(128), 44),
        (SCHEME, ps.Room(1), 56),
        (ps.GSM(1, 16, 1, 16, 4), ps.Room(1, ue=(10, 1, 0), pinch_spacing=0.0428), 46),
    ],
    ids=["16 antennas", "128 antennas", "low code rate", "beam"],
)
def test_path_loss_warning_skips_link_that_carries_information(scheme, room, snr_db):
    assert ps.mutual_information(scheme, room, snr_db, symbols=500).bits[0] > 0.1
    ps.simulate(scheme, room, snr_db, rel_error=0.3)
