"""Saved curves of every format version, and exports."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.io

import pass_sm as ps
from pass_sm.results.labels import format_label

from ..helpers import DATA, assert_agrees

SM = ps.SM(1, 2, 2)
NESTED = ps.Streams([ps.Streams([SM, SM]), ps.Codebook([[1, 0], [0, 1j]])])
LOSSY = ps.Codebook(
    [[-0.5, 0], [0, -0.5], [0.5, 0], [0, 0.5]],
    name="δ² = 0.25",
    bit_fields={"sign": 1, "index": 1},
    unit_energy=False,
)


@pytest.mark.filterwarnings("ignore:snr_db .* path loss")
@pytest.mark.parametrize(
    ("scheme", "channel", "options"),
    [
        (SM, ps.Room(), {"detector": lambda y, h, n0: np.zeros(len(y), int)}),
        (SM, ps.Rayleigh(pilot_energy=np.inf), {"errors": "bits"}),
        (SM, ps.Room(ue_area=((0, 5), (1, 2))), {}),
        (SM, ps.Measured([[1, 2]], pilot_energy=2), {}),
        (SM, ps.Rician(2, -np.inf, [[1, 1j], [2, 0]], [[1, 0.3j], [-0.3j, 1]], 0.5), {}),
        (SM, ps.Rayleigh(), {"errors": "words"}),
        (NESTED, ps.Rayleigh(), {}),
        (LOSSY, ps.Room(), {"errors": "index"}),
        (ps.Streams([LOSSY, ps.Codebook(np.eye(2), name="inf")]), ps.Rayleigh(), {}),
        (NESTED, ps.Rayleigh(), {"errors": ("stream_1", "stream_0")}),
    ],
)
def test_save_writes_current_format(tmp_path, scheme, channel, options):
    curve = ps.simulate(
        scheme, channel, 0, rel_error=None, max_symbols=100, method="monte-carlo", **options
    )
    file = tmp_path / "curve.json"
    curve.save(file)
    assert json.loads(file.read_text())["format_version"] == 5
    assert ps.load(file) == curve == pickle.loads(pickle.dumps(curve))


def test_load_reads_format_version_5_with_keys_in_any_order(tmp_path):
    document = json.loads((DATA / "curve_v5_codebook.json").read_text())
    (tmp_path / "sorted.json").write_text(json.dumps(document, sort_keys=True))
    curve = ps.load(tmp_path / "sorted.json")
    assert curve.scheme == LOSSY
    assert list(curve.scheme.bit_fields) == ["sign", "index"]
    assert curve.errors == "index"
    assert curve.received_snr_db == pytest.approx(curve.snr_db + 10 * np.log10(0.25))


def test_load_gives_defaults_to_codebook_of_format_version_4():
    assert ps.load(DATA / "curve_v4_codebook.json").scheme == ps.Codebook([[1, 0], [0, 1j]])


def test_codebook_name_is_text_in_exports_and_file_names(tmp_path):
    name = '=η, "../x"'
    scheme = ps.Codebook(np.eye(2), name=name)
    curve = ps.simulate(scheme, ps.Rayleigh(), 0, results=tmp_path / "results")
    (file,) = (tmp_path / "results").iterdir()
    assert ps.load(file).scheme.name == name
    curve.save(tmp_path / "curve.csv")
    curve.save(tmp_path / "curve.mat")
    assert pd.read_csv(tmp_path / "curve.csv")["name"][0] == f"'{name}"
    assert name in scipy.io.loadmat(tmp_path / "curve.mat")["scheme"][0]


def test_load_reads_format_version_3():
    drawn, rician = (ps.load(DATA / f"curve_v3_{name}.json") for name in ("drawn", "rician"))
    assert format_label(drawn.scheme) == "2 × SM (1, 2, 2)"
    assert drawn.errors == "stream_1"
    assert all(word in str(drawn) for word in ("nakagami", "detector mine", "BER of stream_1"))
    assert drawn.received_snr_db == pytest.approx([0, 10], abs=0.1)
    assert rician.channel == ps.Rician(2, 3, None, [[1, 0.5j], [-0.5j, 1]], 0.7, pilot_energy=1)
    assert rician.errors == ["pinch", "waveguide"]


@pytest.mark.parametrize(
    "name", ["curve_v1_csi_measured", "curve_v3_csi_drawn", "curve_v4_unconfirmed"]
)
def test_load_preserves_curve_of_release_1_4(name, tmp_path):
    document = json.loads((DATA / f"{name}.json").read_text())
    curve = ps.load(DATA / f"{name}.json")
    assert curve.version == "1.4.0"
    assert curve.channel.csi_error == document["channel"]["csi_error"]
    curve.save(tmp_path / "copy.json")
    assert json.loads((tmp_path / "copy.json").read_text())["points"] == document["points"]
    assert ps.load(tmp_path / "copy.json") == curve
    assert repr(curve.scheme) in str(curve)


@pytest.mark.parametrize("version", ["1.2.0", "1.4.0"])
def test_earlier_results_directory_opens_and_is_not_modified(version, tmp_path):
    (file,) = shutil.copytree(DATA / f"results_{version}", tmp_path / "results").iterdir()
    content = file.read_bytes()
    saved = ps.load(file)
    assert saved.version == version
    assert saved.method.tolist() == ["monte-carlo", "importance"]
    curve = ps.simulate(saved.scheme, saved.channel, saved.snr_db, results=file.parent)
    assert_agrees(curve, saved.ber, saved.stderr)
    assert file.read_bytes() == content
    assert len(list(file.parent.iterdir())) == 2


@pytest.mark.parametrize(("version", "errors"), [(1, "bits"), (2, "words")])
def test_exports_keep_earlier_columns_and_record_errors(tmp_path, version, errors):
    curve = ps.simulate(SM, ps.Rayleigh(), [0, 5], errors=errors)
    for suffix, read_export in (".csv", pd.read_csv), (".mat", scipy.io.loadmat):
        file = tmp_path / f"export{suffix}"
        curve.save(file)
        current = read_export(file)
        earlier = read_export(DATA / f"export_v{version}{suffix}")
        assert set(earlier) <= set(current)
        assert np.ravel(current["errors"])[0] == errors
        assert np.ravel(current["format_version"])[0] == 2


def wrap_scheme_in_streams(document):
    for _ in range(99):
        document["scheme"] = {"type": "Streams", "parts": [document["scheme"]]}


@pytest.mark.parametrize(
    ("message", "corrupt"),
    [
        ("errors must be", lambda document: document["settings"].update(errors="pair")),
        ("detector must be", lambda document: document["settings"].update(detector=[1])),
        ("gain_db must be", lambda document: document["channel"]["draw"].update(gain_db="high")),
        ("", lambda document: document["channel"].update(draw="os.system")),
        ("depth", wrap_scheme_in_streams),
    ],
)
def test_load_rejects_corrupt_version_3(tmp_path, message, corrupt):
    document = json.loads((DATA / "curve_v3_drawn.json").read_text())
    corrupt(document)
    file = tmp_path / "curve.json"
    file.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        ps.load(file)
