import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

import pass_sm as ps
from pass_sm import plain

from ..helpers import SCHEMES, draw_observations


@pytest.mark.parametrize("has_prior", [False, True])
@pytest.mark.parametrize("scheme", [*SCHEMES, ps.SM(1, 1, 2), ps.QSM(4, 16, 16)], ids=repr)
def test_llr_matches_definition(scheme, has_prior):
    _, y, h = draw_observations(scheme, ps.Room(2), 21, 75)
    n0 = np.geomspace(1e-12, 1e-6, 21)
    bits = scheme.bits(np.arange(2**scheme.eta))
    prior = np.random.default_rng(0).normal(scale=[[3], [900], [0.1]] * 7, size=(21, scheme.eta))
    log_likelihoods = -plain.distances(y, h, scheme.codebook) / n0[:, None]
    if has_prior:
        log_likelihoods -= prior @ bits.T
    for method, reduce in (("exact", special.logsumexp), ("max-log", np.max)):
        expected = [
            reduce(log_likelihoods[:, ~b], axis=1) - reduce(log_likelihoods[:, b], axis=1)
            for b in bits.T == 1
        ]
        llrs = ps.llr(scheme, y, h, n0, method, prior=prior if has_prior else None)
        np.testing.assert_allclose(llrs.T, expected, 1e-8, 1e-9)
    signs = ps.llr(scheme, y, h, 1e-7, "max-log") < 0
    np.testing.assert_array_equal(signs, scheme.bits(ps.detect(scheme, y, h)))


def compute_exact_extrinsic(log_likelihoods, bits, prior, method):
    """Compute extrinsic LLRs in exact rational arithmetic, with 10**999 for infinity."""
    prior = [Fraction(p) if math.isfinite(p) else int(np.sign(p)) * 10**999 for p in prior]
    exponents = [
        Fraction(log_likelihood) - sum(p for p, bit in zip(prior, word, strict=True) if bit)
        for log_likelihood, word in zip(log_likelihoods, bits, strict=True)
    ]

    def compute_log_sum(is_chosen):
        terms = [term for term, chosen in zip(exponents, is_chosen, strict=True) if chosen]
        largest = max(terms)
        scaled_sum = math.fsum(math.exp(max(term - largest, -999)) for term in terms)
        return largest + Fraction(math.log(scaled_sum) if method == "exact" else 0)

    return [
        float(compute_log_sum(b == 0) - compute_log_sum(b == 1) - p)
        for b, p in zip(bits.T, prior, strict=True)
    ]


@pytest.mark.parametrize("method", ["exact", "max-log"])
@pytest.mark.parametrize(
    "scheme",
    [ps.SM(1, 1, 2), ps.SM(2, 2, 8), ps.QSM(2, 4, 4), ps.Streams([ps.SM(1, 2, 4)] * 2)],
    ids=repr,
)
def test_llr_is_accurate_for_priors_of_any_magnitude(scheme, method):
    rng = np.random.default_rng(0)
    n0 = 1e-7
    _, y, h = draw_observations(scheme, ps.Room(2), 40, 70)
    magnitudes = [0, 0.7, 30, 1e3, 1e9, 1e20, 3e20, 1e300, np.finfo(float).max, np.inf]
    prior = rng.choice(magnitudes, (40, scheme.eta)) * rng.choice([-1, 1], (40, scheme.eta))
    prior[0] = np.inf
    prior[1] = -1e20
    log_likelihoods = -plain.distances(y, h, scheme.codebook) / n0
    bits = scheme.bits(np.arange(2**scheme.eta))
    expected = [
        compute_exact_extrinsic(*row, method)
        for row in zip(log_likelihoods, [bits] * 40, prior, strict=True)
    ]
    llrs = ps.llr(scheme, y, h, n0, method, prior=prior, extrinsic=True)
    np.testing.assert_allclose(llrs, expected, 1e-11, 1e-11)
    llrs = ps.llr(scheme, y, h, n0, method, prior=prior)
    np.testing.assert_allclose(llrs, prior + expected, 1e-11, 1e-11)


def test_llr_accepts_infinite_prior_and_rejects_invalid_prior():
    arguments = ps.SM(1, 2, 2), [1.0], [[1, 2]], 1
    assert ps.llr(*arguments, prior=np.float32([-np.inf, 0]))[0] == -np.inf
    for prior, message in [
        ([np.inf, np.nan], "got nan"),
        ([np.inf] * 3, "prior must have shape"),
        ([[np.inf], [1, 2]], "equal length"),
        ([np.inf, 1j], "real numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ps.llr(*arguments, prior=prior)


def test_llr_needs_no_codebook():
    scheme = ps.QSM(8, 64, 64)
    h = ps.Rayleigh().sample(scheme, 1)[0]
    bits = scheme.bits(654_321)
    np.testing.assert_array_equal(ps.llr(scheme, h @ scheme.modulate(bits), h, 1e-4) < 0, bits)
