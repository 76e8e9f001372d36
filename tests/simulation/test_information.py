"""Mutual information against numerical integration and against its definition."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import pass_sm as ps
from pass_sm import plain
from pass_sm.simulation.executor import InlineExecutor

from ..helpers import SCHEMES, draw_observations


@pytest.mark.parametrize("snr_db", [-10, 0, 5])
def test_mutual_information_matches_bpsk_integral(snr_db):
    llr_mean = 4 * 10 ** (snr_db / 10)
    llr_density = stats.norm(llr_mean, np.sqrt(2 * llr_mean)).pdf
    equivocation, _ = integrate.quad(
        lambda llr: llr_density(llr) * np.logaddexp(0, -llr) / np.log(2), -60, 90
    )
    result = ps.mutual_information(ps.SM(1, 1, 2), ps.Measured([[1]]), snr_db, symbols=100_000)
    assert abs(result.bits[0] - (1 - equivocation)) < 4 * result.stderr[0]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_mutual_information_increases_from_zero_to_eta(scheme):
    result = ps.mutual_information(scheme, ps.Room(), [0, 60, 70, 300], symbols=2000)
    assert (np.diff(result.bits) > 0).all()
    assert abs(result.bits[0]) < 4 * result.stderr[0]
    assert result.bits[-1] == pytest.approx(scheme.eta)
    assert result.stderr[-1] > 0


@pytest.mark.parametrize("scheme", SCHEMES[2::3], ids=repr)
def test_mutual_information_matches_definition(scheme):
    sent, y, h = draw_observations(scheme, ps.Room(), 3000, 66)
    exponents = -plain.distances(y, h, scheme.codebook) * 10**6.6
    sent_exponents = exponents[np.arange(len(sent)), sent]
    equivocation = (special.logsumexp(exponents, axis=1) - sent_exponents) / np.log(2)
    result = ps.mutual_information(scheme, ps.Room(), [70, 66])
    stderr = np.hypot(stats.sem(equivocation), result.stderr[1])
    assert abs(scheme.eta - equivocation.mean() - result.bits[1]) < 4 * stderr
    assert result.stderr[1] == pytest.approx(equivocation.std() / 100, rel=0.15)
    inline_result = ps.mutual_information(scheme, ps.Room(), [70, 66], executor=InlineExecutor())
    assert (inline_result.bits == result.bits).all()
