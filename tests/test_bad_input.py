"""Invalid input raises a ValueError or a TypeError that names the argument."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import explorers, plots

SM = ps.SM(1, 4, 4)
QSM = ps.QSM(2, 2, 4)
ROOM = ps.Room()
Y = np.ones((3, 2))
H = np.ones((3, 2, 4))
IMPERFECT_CSI = ps.Rayleigh(csi_error=0.1)
LARGE_MEASURED = ps.Measured(np.ones((100, 1, 64)))

CASES = [
    ("m must be a power of two.*6", lambda: ps.SM(1, 4, 6)),
    ("m must be from 1", lambda: ps.SM(1, 4, 0)),
    ("m must be an integer", lambda: ps.SM(1, 4, 4.5)),
    ("n_wg must be an integer", lambda: ps.SM(True, 4, 4)),
    ("n_p must be a power of two.*GSM", lambda: ps.SM(1, 6, 4)),
    ("n_p must be from 1 to 4096", lambda: ps.GSM(1, 10**9, 1, 10**8, 4)),
    ("a_p must be at most n_p = 4, got 5", lambda: ps.GSM(1, 4, 1, 5, 4)),
    ("a_wg must be at least 1", lambda: ps.GSM(1, 4, 0, 1, 4)),
    ("n_wg must be 2, 4, 8.*3", lambda: ps.QSM(3, 4, 4)),
    ("n_wg must be a power of two", lambda: ps.QSM(6, 4, 4)),
    ("m must be at least 4.*hides", lambda: ps.QSM(2, 4, 2)),
    ("zero bits", lambda: ps.SM(1, 1, 1)),
    ("zero bits", lambda: ps.GSM(2, 3, 2, 3, 1)),
    ("constellation must be one of", lambda: ps.SM(1, 4, 4, constellation="apsk")),
    ("m must be 32, 128", lambda: ps.SM(1, 4, 64, constellation="cross")),
    ("constellation must have mean energy 1, got 4", lambda: ps.SM(1, 2, 2, constellation=[2, -2])),
    ("constellation has duplicate", lambda: ps.SM(1, 4, 2, constellation=[1, 1])),
    ("constellation.*power of two", lambda: ps.SM(1, 4, 4, constellation=[1, -1, 1j])),
    ("constellation has 2 points", lambda: ps.SM(1, 4, 4, constellation=[1, -1])),
    ("constellation has a point at 0", lambda: ps.SM(1, 4, 2, constellation=[0, 2**0.5])),
    ("constellation.*axes", lambda: ps.QSM(2, 4, 4, constellation=[1, 1j, -1, -1j])),
    ("patterns has duplicate", lambda: ps.GSM(1, 4, 1, 2, 4, patterns=[(0, 1), (1, 0)])),
    ("patterns must be a power of two", lambda: ps.GSM(1, 4, 1, 1, 4, patterns=[[0], [1], [2]])),
    (r"patterns\[1\]", lambda: ps.GSM(1, 4, 1, 2, 4, patterns=[(0, 1), (2, 4)])),
    (r"patterns\[0\]", lambda: ps.GSM(1, 4, 1, 2, 4, patterns=[(1, 1), (2, 3)])),
    ("patterns.*equal length", lambda: ps.GSM(1, 4, 1, 2, 4, patterns=[(1,), (2, 3)])),
    ("vectors has duplicate codewords at 0 and 1", lambda: ps.Codebook([[1, 0], [1, -0.0]])),
    ("vectors must have a power of two.*3", lambda: ps.Codebook(np.eye(3))),
    (
        "vectors must have mean energy 1, got 4; pass unit_energy=False.* or divide it by 2",
        lambda: ps.Codebook(2 * np.eye(2)),
    ),
    ("mean energy of vectors must be", lambda: ps.Codebook(1e-4 * np.eye(2), unit_energy=False)),
    ("unit_energy must be True or False", lambda: ps.Codebook(np.eye(2), unit_energy="no")),
    ("name must be text, got 3", lambda: ps.Codebook(np.eye(2), name=3)),
    ("name must be one line", lambda: ps.Codebook(np.eye(2), name="a\nb")),
    ("name must be one line", lambda: ps.Codebook(np.eye(2), name=" ")),
    ("bit_fields must be a dict", lambda: ps.Codebook(np.eye(2), bit_fields=[1])),
    ("a key of bit_fields must be text", lambda: ps.Codebook(np.eye(2), bit_fields={0: 1})),
    ("must be at least 0, got -1", lambda: ps.Codebook(np.eye(2), bit_fields={"a": 2, "b": -1})),
    ("sum to eta = 2.*got {'a': 1}", lambda: ps.Codebook(np.eye(4), bit_fields={"a": 1})),
    ("no key 'bits' or 'words'", lambda: ps.Codebook(np.eye(2), bit_fields={"words": 1})),
    ("vectors must be finite", lambda: ps.Codebook([[np.nan], [1]])),
    ("n_wg must divide", lambda: ps.Codebook(np.eye(4), n_wg=3)),
    ("bits must have shape", lambda: SM.modulate([0, 1])),
    ("bits must be 0 or 1", lambda: SM.modulate([0, 1, 2, 0])),
    ("index must be from 0", lambda: SM.bits(16)),
    ("x must hold codewords", lambda: SM.demodulate([1, 1, 0, 0])),
    ("ue must be.*inside the room", lambda: ps.Room(ue=(21, 5, 0))),
    ("ue must be", lambda: ps.Room(ue=(1, 5))),
    ("k_db must be", lambda: ps.Room(k_db=np.nan)),
    ("n_r must be", lambda: ps.Rayleigh(0)),
    ("ue_height must be below", lambda: ps.Room(ue_height=3)),
    ("waveguide_loss must be", lambda: ps.Room(waveguide_loss=-1)),
    ("pinch_spacing must be at most", lambda: ps.Room(pinch_spacing=9).sample(SM, 1)),
    ("pinches must lie inside", lambda: ps.Room(pinches=[(1, 1, 4)])),
    ("pinches must have shape", lambda: ps.Room(pinches=[(1, 1, 3)]).sample(SM, 1)),
    ("pinches or pinch_spacing", lambda: ps.Room(pinches=[(1, 1, 3)], pinch_spacing=1)),
    ("moments need ue", lambda: ROOM.moments(SM)),
    ("n = 10000000000 needs more than the limit", lambda: ROOM.sample(SM, 10**10)),
    (
        "matrices must have shape.*MATLAB",
        lambda: ps.simulate(SM, ps.Measured(np.ones((2, 4, 9))), 0),
    ),
    ("matrices must have a largest", lambda: ps.Measured(np.zeros((2, 2)))),
    ("snr_db must be finite", lambda: ps.simulate(SM, ROOM, [80, np.nan])),
    ("snr_db must be.*non-empty", lambda: ps.simulate(SM, ROOM, [])),
    ("snr_db must be.*flat", lambda: ps.union_bound(SM, ROOM, [[1, 2], [3, 4]])),
    ("snr_db must be an array", lambda: ps.simulate(SM, ROOM, "80")),
    ("snr_db may hold at most", lambda: ps.simulate(SM, ROOM, range(10**12))),
    ("scheme must be", lambda: ps.simulate(ROOM, SM, 80)),
    ("channel must be", lambda: ps.simulate(SM, ps.Room, 80)),
    ("seed must be", lambda: ps.simulate(SM, ROOM, 80, seed=-1)),
    ("rel_error must be", lambda: ps.simulate(SM, ROOM, 80, rel_error=0)),
    ("max_symbols must be", lambda: ps.simulate(SM, ROOM, 80, max_symbols=np.inf)),
    ("max_symbols must be", lambda: ps.simulate(SM, ROOM, 80, max_symbols=None)),
    ("method must be", lambda: ps.simulate(SM, ROOM, 80, method="fast")),
    ("executor must be", lambda: ps.simulate(SM, ROOM, 80, executor=ThreadPoolExecutor)),
    ("results must be a writable directory", lambda: ps.simulate(SM, ROOM, 80, results=__file__)),
    ("method='importance'.*rounding", lambda: ps.simulate(SM, ROOM, 200, method="importance")),
    (
        "method='importance'.*detector",
        lambda: ps.simulate(QSM, ROOM, 80, method="importance", detector="list"),
    ),
    ("union_bound.*too many", lambda: ps.union_bound(ps.SM(1, 64, 4096), LARGE_MEASURED, 9)),
    (
        "importance.*every pair",
        lambda: ps.simulate(ps.SM(1, 64, 128), LARGE_MEASURED, 9, method="importance"),
    ),
    ("n_gc must be", lambda: ps.union_bound(SM, ROOM, 80, n_gc=0)),
    ("csi_error=0", lambda: ps.mutual_information(SM, IMPERFECT_CSI, 9)),
    ("h must have shape", lambda: ps.detect(SM, Y, H[..., :3])),
    ("y must have shape", lambda: ps.detect(SM, Y[:, :1], H)),
    ("y and h.*broadcast", lambda: ps.detect(SM, Y[:2], H)),
    ("y must be finite", lambda: ps.detect(SM, Y * np.inf, H)),
    ("method='decoupled' needs a QSM", lambda: ps.detect(SM, Y, H, "decoupled")),
    ("list_size=3 needs", lambda: ps.detect(QSM, Y, H, list_size=3)),
    ("list_size must be", lambda: ps.detect(QSM, Y, H, "list", list_size=0)),
    ("rectangular", lambda: ps.detect(ps.QSM(2, 2, 8, constellation="psk"), Y, H, "decoupled")),
    ("n0 must be above 0", lambda: ps.llr(SM, Y, H, 0)),
    ("n0 must be a number or shape", lambda: ps.llr(SM, Y, H, [1, 2])),
    ("detector must be", lambda: ps.complexity(SM, detector="list")),
    ("schemes must hold", lambda: ps.study([], ROOM, 80)),
    ("channels must be", lambda: ps.study(SM, [SM], 80)),
    ("no scheme carries eta = 20", lambda: ps.design(20, 1, 2)),
    ("ber must be", lambda: ps.design(4, 1, 2, ber=0)),
    ("max_n_wg = 64.*limit", lambda: ps.design(20, 64, 64)),
    (
        "max_symbols = 1000 is too few",
        lambda: ps.required_snr(SM, ps.Rayleigh(), 1e-6, max_symbols=1000, detector="exhaustive"),
    ),
    ("curves must be", lambda: plots.ber([])),
    ("name must be one of", lambda: explorers.show("nothing")),
]


@pytest.mark.parametrize(("message", "call"), CASES, ids=[message for message, _ in CASES])
def test_invalid_argument_raises(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
