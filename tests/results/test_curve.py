import copy
import json
import os

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import special

import pass_sm as ps
from pass_sm.plain import gaussian

from ..helpers import DATA, SCHEMES


@pytest.fixture(scope="module")
def curve():
    return ps.simulate(
        ps.QSM(2, 2, 4), ps.Room(), [90, 70, 250], seed=3, max_symbols=5000, rel_error=0.2
    )


@pytest.mark.filterwarnings("ignore:snr_db .* path loss")
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_save_and_load_round_trip(scheme, tmp_path):
    pinches = ps.Room().pinch_positions(scheme)
    channels = [
        ps.Room(2, -np.inf, (1, 2, 3), pinches=pinches, blockage=0.1),
        ps.Room(k_db=np.inf, pinch_spacing=1, follow=True),
        ps.Rayleigh(),
        ps.Measured(gaussian(np.random.default_rng(0), 3, 2, scheme.n_t)),
    ]
    for channel in channels:
        for compute_curve in (ps.simulate, ps.union_bound):
            curve = compute_curve(
                scheme, channel, [5, 0], seed=2**64 - 1, rel_error=None, max_symbols=50
            )
            curve.save(tmp_path / "curve.json")
            loaded = ps.load(tmp_path / "curve.json")
            assert loaded == curve
            assert loaded.version == ps.__version__


def test_loaded_settings_reproduce_curve(curve, tmp_path):
    curve.save(tmp_path / "curve.json")
    loaded = ps.load(tmp_path / "curve.json")
    assert (
        ps.simulate(loaded.scheme, loaded.channel, loaded.snr_db, loaded.seed, **loaded.settings)
        == curve
    )


@pytest.mark.parametrize(
    "snr_db", [range(0, 13, 2), range(1, 14, 4), [8, 10], [2, 9, 9.5]], ids=str
)
def test_crossing_stderr_includes_curvature(snr_db):
    exact = ps.union_bound(ps.SM(1, 1, 2), ps.Measured([[1]]), snr_db, n_gc=200)
    crossing = exact.crossing(3e-5)
    expected = 20 * np.log10(special.erfcinv(6e-5))
    assert 0.3 * crossing.stderr < abs(crossing.value - expected) < 2.5 * crossing.stderr


def test_load_reads_format_version_2():
    loaded = ps.load(DATA / "curve_v2.json")
    assert loaded.channel == ps.Room(follow=True, pinch_spacing=0.5)
    assert loaded.settings["min_ber"] == 1e-4
    assert loaded.converged.tolist() == [True, False]
    assert loaded.upper_limit[1]


def test_load_reads_format_version_1():
    document = json.loads((DATA / "curve_v1.json").read_text())
    loaded = ps.load(DATA / "curve_v1.json")
    assert loaded.scheme == ps.GSM(
        1, 4, 1, 2, 2, constellation=[1j, -1j], patterns=[(0, 1), (2, 3)]
    )
    assert loaded.channel == ps.Room(2, -np.inf, (7, 12, 0.5), waveguide_loss=0.08)
    assert (loaded.seed, loaded.version, loaded.settings) == (7, "1.0.0", document["settings"])
    for row, point in zip(loaded.rows(), document["points"], strict=True):
        assert point.items() <= row.items()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_load_accepts_other_encodings_and_crlf(curve, tmp_path, encoding):
    file = tmp_path / "curve.json"
    curve.save(file)
    file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
    assert ps.load(file) == curve


def test_load_accepts_integers_written_as_floats(curve, tmp_path):
    file = tmp_path / "curve.json"
    curve.save(file)
    file.write_text(json.dumps(json.loads(file.read_text(), parse_int=float), sort_keys=True))
    assert ps.load(file) == curve


@pytest.mark.parametrize(
    ("message", "corrupt"),
    [
        ("not valid JSON", lambda text: text[: len(text) // 2]),
        ("not valid JSON", lambda text: ""),
        ("not valid JSON", lambda text: "[" * 100_000),
        ("is not a pass_sm curve", lambda text: '{"cells": []}'),
        ("is not a pass_sm curve", lambda text: "[1]"),
        (
            "upgrade pass_sm",
            lambda text: text.replace('"format_version": 5', '"format_version": 6'),
        ),
        ("lacks 'points'", lambda text: text.replace('"points"', '"dots"')),
        ("damaged.*type must be", lambda text: text.replace('"QSM"', '"eval"')),
        ("damaged.*m must be", lambda text: text.replace('"m": 4', '"m": 6')),
        ("damaged.*ber must be", lambda text: text.replace('"ber": ', '"ber": -')),
    ],
)
def test_load_rejects_corrupt_file_without_modifying_it(curve, tmp_path, message, corrupt):
    file = tmp_path / "curve.json"
    curve.save(file)
    corrupted_text = corrupt(file.read_text())
    file.write_text(corrupted_text)
    with pytest.raises(ValueError, match=f"curve.json.*{message}"):
        ps.load(file)
    assert file.read_text() == corrupted_text


def test_save_exports_csv_and_mat(curve, tmp_path):
    curve.save(tmp_path / "curve.csv")
    curve.save(tmp_path / "curve.MAT")
    frame = pd.read_csv(tmp_path / "curve.csv", converters={"ber": float, "stderr": float})
    matlab = scipy.io.loadmat(tmp_path / "curve.MAT", squeeze_me=True)
    for name in ("snr_db", "ber", "stderr", "upper_limit", "symbols", "method"):
        assert frame[name].tolist() == matlab[name].tolist() == getattr(curve, name).tolist()
    assert frame.scheme[0] == matlab["scheme"] == "QSM(n_wg=2, n_p=2, m=4)"
    assert frame.format_version[0] == matlab["format_version"] == 2
    with pytest.raises(ValueError, match="path must end in"):
        curve.save(tmp_path / "curve.pkl")


def test_failed_save_keeps_existing_file(curve, tmp_path, monkeypatch):
    def raise_disk_full(_):
        raise OSError("disk full")

    (tmp_path / "curve.json").write_text("old")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match="disk full"):
        curve.save(tmp_path / "curve.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_snr_at_interpolates_and_never_extrapolates(curve):
    synthetic = copy.replace(curve, ber=[1e-6, 1e-2, 1e-9], stderr=[1e-7, 0, 1e-9])
    assert synthetic.snr_at(1e-5, warn=False) == pytest.approx(85)
    log_linear = copy.replace(synthetic, upper_limit=[False] * 3, ber=[1e-6, 1e-2, 1e-38])
    fine = copy.replace(log_linear, snr_db=log_linear.snr_db / 1000)
    assert fine.crossing(1e-5).stderr == pytest.approx(0.75 * 0.1 * 0.02 / np.log(1e4), rel=0.05)
    for ber in (0.1, 1e-7):  # the last point is an upper limit
        with pytest.raises(ValueError, match="ber must lie between"):
            synthetic.snr_at(ber)


def test_save_follows_symlink_and_keeps_mode(curve, tmp_path):
    target = tmp_path / "data" / "target.json"
    target.parent.mkdir()
    target.touch(0o600)
    link = tmp_path / "link.json"
    link.symlink_to(target)
    curve.save(link)
    assert link.is_symlink()
    assert ps.load(target) == curve
    assert target.stat().st_mode & 0o777 == 0o600


def test_save_keeps_hard_links(curve, tmp_path):
    (tmp_path / "a.json").touch()
    (tmp_path / "b.json").hardlink_to(tmp_path / "a.json")
    curve.save(tmp_path / "a.json")
    assert ps.load(tmp_path / "b.json") == curve
