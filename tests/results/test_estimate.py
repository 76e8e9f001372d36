import math
import operator
import pickle

import numpy as np
import pytest

from pass_sm import Estimate

OPERATORS = operator.add, operator.sub, operator.mul, operator.truediv, operator.pow


@pytest.mark.parametrize("operation", OPERATORS)
@pytest.mark.parametrize("errors", [(0.003, 0), (0, 0.002), (0.003, 0.002)])
def test_arithmetic_propagates_stderr(operation, errors):
    pairs = list(zip((3.0, 1.5), errors, strict=True))
    result = operation(*(Estimate(x, error) if error else x for x, error in pairs))
    rng = np.random.default_rng(0)
    n = 20_000
    samples = operation(*(rng.normal(x, error, n) for x, error in pairs))
    assert result.value == operation(3.0, 1.5)
    assert result.stderr == pytest.approx(samples.std(), rel=4 / math.sqrt(2 * n))


def test_estimate_supports_numeric_protocols():
    snr = Estimate(92.134567890123, 0.04)
    assert (float(snr), round(snr, 1), round(snr)) == (snr.value, 92.1, 92)
    assert -snr == Estimate(-snr.value, 0.04)
    assert abs(-snr) == snr
    assert np.float64(100) - snr == 100 - snr == -(snr - np.int64(100))
    assert 92 < snr <= Estimate(snr.value, 1) < 93
    assert max(snr, snr + 1) >= 93
    assert sum([snr, snr]).stderr == pytest.approx(0.04 * math.sqrt(2))
    assert str(snr) == f"{snr}" == "92.13 ± 0.04"
    assert 2 * Estimate(math.inf, math.inf) - 3 == Estimate(math.inf, math.inf)
    with pytest.raises(TypeError, match="unsupported operand"):
        snr - "3"


def test_repr_equality_and_hash_use_value_and_stderr():
    snr = Estimate(92.5, 0.04)
    assert repr(snr) == "Estimate(value=92.5, stderr=0.04)"
    assert snr != Estimate(92.5, 0.05)
    assert {snr} == {pickle.loads(pickle.dumps(snr))}


@pytest.mark.parametrize(
    ("spec", "expected"),
    [(".1%", "12.3% ± 0.4%"), (".0%", "12.3% ± 0.4%"), ("7.2%", " 12.30% ± 0.40%")],
)
def test_format_applies_percent_to_error(spec, expected):
    assert format(Estimate(0.123, 0.004), spec) == expected
