import math

import pytest

import pass_sm as ps

from ..helpers import SCHEMES


@pytest.mark.parametrize("n_r", [1, 4, 7])
def test_complexity_matches_table_2(n_r):
    for n_wg, n_p, m in [(2, 8, 4), (2, 4, 64), (8, 16, 16)]:
        n_sym = n_wg * n_p * math.isqrt(m)
        counts = ps.complexity(ps.QSM(n_wg, n_p, m), n_r)
        assert counts == ps.Complexity(n_sym, 4 * n_r * n_sym, (4 * n_r - 1) * n_sym)
        assert counts.total == (8 * n_r - 1) * n_sym
    n_sym = 8 * 32 * 16  # C(5, 2) = 10 and C(7, 3) = 35
    n_a = 6
    counts = ps.complexity(ps.GSM(5, 7, 2, 3, 16), n_r)
    assert counts == ps.Complexity(n_sym, 6 * n_r * n_sym, (2 * n_r * n_a + 4 * n_r - 1) * n_sym)
    assert counts.total == (2 * n_r * n_a + 10 * n_r - 1) * n_sym


def test_complexity_counts_each_axis_of_rectangular_qsm():
    assert ps.complexity(ps.QSM(2, 4, 8)).hypotheses == 4 * (4 + 2)


def test_ml_complexity_matches_manual_count():
    # Each of 64 columns: ‖g‖² takes 15, gᴴy takes 30, and slicing and the metric take 19.
    assert ps.complexity(ps.SM(4, 16, 128), 4, "ml").total == 64 * (15 + 30 + 19)
    # Each of 64 columns: 15 + 15 + 1. Each of 512 patterns: 15, and 15 for each of 4 levels.
    assert ps.complexity(ps.QSM(4, 16, 16), 4, "ml").total == 64 * 31 + 512 * 75


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_exhaustive_complexity_counts_every_word(scheme):
    assert ps.complexity(scheme, detector="exhaustive").hypotheses == 2**scheme.eta
    assert ps.complexity(scheme, detector="ml").hypotheses <= 2**scheme.eta


@pytest.mark.parametrize("n_r", [1, 2, 4, 64])
def test_ml_complexity_never_exceeds_exhaustive(n_r):
    schemes = [
        *SCHEMES,
        *ps.feasible_schemes(5, 4, 8),
        ps.Codebook(ps.GSM(4, 8, 2, 3, 4).codebook, 4),
    ]
    schemes += [ps.Streams([scheme] * 2) for scheme in SCHEMES]
    for scheme in schemes:
        ml, exhaustive = (ps.complexity(scheme, n_r, name) for name in ("ml", "exhaustive"))
        assert ml.total <= exhaustive.total, scheme
