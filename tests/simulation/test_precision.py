"""`PrecisionWarning`, the `converged` flag, and early stopping at `min_ber`."""

import json

import numpy as np
import pytest
import scipy.io

import pass_sm as ps

from ..helpers import compute_mrc_bpsk_ber

SCHEME = ps.SM(1, 4, 4)
CHANNEL = ps.Rayleigh()
SMALL_BUDGET = {"max_symbols": 20_000, "method": "monte-carlo"}


def test_unconverged_points_are_reported_in_warning_and_exports(tmp_path):
    with pytest.warns(ps.PrecisionWarning) as caught:
        curve = ps.simulate(SCHEME, CHANNEL, [0, 9, 11, 60], **SMALL_BUDGET)
    (warning,) = caught
    max_rel_error = (curve.stderr / curve.ber)[1:3].max()
    assert warning.filename == __file__
    assert isinstance(warning.message, UserWarning)
    for phrase in "2 of 4", f"{max_rel_error:.3g}", "max_symbols":
        assert phrase in str(warning.message)
    assert curve.converged.tolist() == [True, False, False, False]
    assert ["not converged" in line for line in str(curve).splitlines()[2:]] == [0, 1, 1, 0]

    for suffix in "json", "csv", "mat":
        curve.save(tmp_path / f"curve.{suffix}")
    document = json.loads((tmp_path / "curve.json").read_text())
    for flags in (
        [row["converged"] for row in curve.rows()],
        ps.load(tmp_path / "curve.json").converged,
        [point["converged"] for point in document["points"]],
        scipy.io.loadmat(tmp_path / "curve.mat", squeeze_me=True)["converged"],
    ):
        assert list(flags) == [True, False, False, False]
    assert "converged" in (tmp_path / "curve.csv").read_text().splitlines()[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda: ps.study([SCHEME, ps.SM(1, 2, 8)], CHANNEL, [9, 11], **SMALL_BUDGET),
        lambda: ps.union_bound(SCHEME, ps.Room(), [80, 90], max_symbols=1000),
        lambda: ps.required_snr(SCHEME, CHANNEL, 1e-2, rel_error=0.002, max_symbols=3000),
        lambda: ps.design(3, 1, 2, 1e-2, CHANNEL, rel_error=0.002, max_symbols=3000),
    ],
    ids=["study", "union_bound", "required_snr", "design"],
)
def test_entry_point_warns_once(call):
    with pytest.warns(ps.PrecisionWarning, match="max_symbols") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_upper_limits_and_runs_without_rel_error_do_not_warn():
    assert ps.simulate(SCHEME, CHANNEL, [0, 60], **SMALL_BUDGET).upper_limit[1]
    assert ps.simulate(SCHEME, CHANNEL, [11, 60], rel_error=None, **SMALL_BUDGET).converged.all()
    assert ps.union_bound(SCHEME, CHANNEL, 10).converged.all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rel_error", [0.05, None])
def test_min_ber_stops_points_with_valid_upper_limits(rel_error):
    snr_db = np.array([0, 9, 12, 30])
    min_ber = 1e-4
    options = {"method": "monte-carlo", "max_symbols": 500_000, "min_ber": min_ber}
    curve = ps.simulate(ps.SM(1, 1, 2), CHANNEL, snr_db, 0, rel_error, **options)
    assert curve.upper_limit.tolist() == [False, True, True, True]
    assert (compute_mrc_bpsk_ber(snr_db, 4)[1:] < curve.ber[1:]).all()
    assert (curve.ber[1:] < min_ber).all()
    assert curve.symbols[-1] < 3 * 3 / min_ber
    assert ps.simulate(curve.scheme, curve.channel, snr_db, **curve.settings) == curve
