"""Tests of the reference implementation against stored values and the paper's counts."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import paper, plain

from .helpers import load_references


def get_sizes(scheme):
    if isinstance(scheme, ps.QSM):
        return scheme.n_wg, scheme.n_p, scheme.m
    return scheme.n_wg, scheme.n_p, scheme.a_wg, scheme.a_p, scheme.m


def build_codebook(scheme):
    build = plain.qsm_codebook if isinstance(scheme, ps.QSM) else plain.gsm_codebook
    return build(*get_sizes(scheme))


@pytest.mark.parametrize(
    "scheme", [scheme for panel in paper.PANELS.values() for scheme in panel.values()], ids=repr
)
def test_codebooks_and_operation_counts_match_package(scheme):
    np.testing.assert_allclose(build_codebook(scheme), scheme.codebook, atol=1e-15)
    count_operations = plain.qsm_operations if isinstance(scheme, ps.QSM) else plain.gsm_operations
    assert count_operations(*get_sizes(scheme)) == ps.complexity(scheme).total


@pytest.mark.parametrize(
    ("scheme", "row"), list(load_references("bound_fixed_ue.csv"))[::2], ids=repr
)
def test_union_bound_matches_reference(scheme, row):
    moments = plain.moments(plain.pinch_grid(scheme.n_wg, scheme.n_p), (7, 12, 0.5))
    bound = plain.union_bound(build_codebook(scheme), *moments, float(row["snr_db"]))
    assert bound == pytest.approx(float(row["bound"]), rel=1e-6, abs=0)


@pytest.mark.parametrize(("scheme", "row"), list(load_references("ber_room.csv"))[:10:2], ids=repr)
def test_simulate_matches_reference(scheme, row):
    def draw_room_channel(rng, n):
        pinches = plain.pinch_grid(scheme.n_wg, scheme.n_p)
        return plain.fade(rng, *plain.moments(pinches, plain.random_ue(rng, n)))

    ber, stderr = plain.simulate(
        build_codebook(scheme), draw_room_channel, float(row["snr_db"]), 15_500
    )
    assert abs(ber - float(row["ber"])) < 4 * np.hypot(stderr, float(row["stderr"]))


def test_simulate_returns_upper_limit_without_errors():
    assert plain.simulate(np.eye(2), lambda _, n: np.tile(np.eye(2), (n, 1, 1)), 40, 30)[0] == 0.1


def test_module_runs_standalone(tmp_path):
    shutil.copy(plain.__file__, tmp_path)
    code = (
        "import runpy, sys; sys.modules.update(pass_sm=None, scipy=None, numba=None); "
        "runpy.run_path('plain.py', run_name='__main__')"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.count("BER") == 3
