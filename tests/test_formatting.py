import math
from unittest import mock

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import Estimate, formatting
from pass_sm.formatting import format_change, format_comparison, format_setting

UNREACHED = Estimate(math.inf, math.inf)


def test_comparison_direction_follows_values_and_errors():
    cases = np.random.default_rng(0).uniform([80, 80, 0], [83, 83, 1], (300, 3))
    for value_a, value_b, stderr in cases:
        a = Estimate(value_a, stderr)
        b = Estimate(value_b, stderr)
        is_significant = abs(value_a - value_b) > max(2 * math.sqrt(2) * stderr, 0.05)
        sign = int(np.sign(value_b - value_a)) if is_significant else 0
        comparison = format_comparison("A", a, "B", b)
        change = format_change(a, b)
        assert {0: "level with", 1: "ahead of", -1: "behind"}[sign] in comparison
        assert change.startswith({0: "makes no", 1: "costs", -1: "saves"}[sign])
        assert not {"-", "−"} & set(comparison + change)


@pytest.mark.parametrize("unknown", [UNREACHED, Estimate(90, math.inf)])
def test_comparison_describes_unreached_target(unknown):
    known = Estimate(90, 0.1)
    for a, b in (unknown, known), (known, unknown), (unknown, unknown):
        text = format_comparison("A", a, "B", b) + format_change(a, b)
        assert "outside" in text and "inf" not in text and "nan" not in text
        assert not formatting.is_ahead(a, b)


def test_find_crossing_and_format_point_handle_upper_limits():
    curve = ps.simulate(ps.SM(1, 1, 2), ps.Measured([[1]]), [0, 2, 40], 0, 0.1, 9000, "monte-carlo")
    assert formatting.find_crossing(curve, 0.05) == curve.crossing(0.05)
    assert formatting.find_crossing(curve, 1e-9) == UNREACHED
    assert formatting.format_point(curve) == "under 3×10⁻⁴"


@pytest.mark.parametrize(
    ("ber", "stderr", "expected"),
    [
        (0.2412, 0.0096, "0.24 ± 0.01"),
        (0.0131, 0.0002, "0.0131 ± 0.0002"),
        (3.14e-5, 1.6e-6, "(3.1 ± 0.2)×10⁻⁵"),
        (2e-200, 1e-201, "(2.0 ± 0.1)×10⁻²⁰⁰"),
        (3.14e-5, 0, "3.1×10⁻⁵"),
    ],
)
def test_format_point_gives_error_in_units_of_rate(ber, stderr, expected):
    curve = mock.Mock(ber=[ber], stderr=[stderr], upper_limit=[False])
    assert formatting.format_point(curve) == expected


@pytest.mark.parametrize("channel", [ps.Room(1), ps.Room(frequency=28e9), ps.Rayleigh(8)], ids=repr)
def test_find_snr_range_spans_every_curve(channel):
    schemes = ps.SM(1, 2, 2), ps.SM(1, 4, 16)
    snr_db = formatting.find_snr_range(schemes, channel, 1e-4)
    for scheme in schemes:
        curve = ps.simulate(scheme, channel, [snr_db[0], snr_db[-1]], rel_error=0.2)
        assert curve.ber[0] > 0.1 and curve.ber[1] < 1e-4 + 3 * curve.stderr[1]
    assert curve.ber[1] > 1e-6


def test_find_snr_range_ends_on_error_floor():
    scheme = ps.SM(1, 4, 16)
    channel = ps.Room(1, csi_error=0.01)
    snr_db = formatting.find_snr_range([scheme], channel, 1e-4)
    last_ber, floor_ber = ps.simulate(scheme, channel, [snr_db[-1], 200]).ber
    assert last_ber == pytest.approx(floor_ber, rel=0.3)


def test_format_setting_lists_channel_arguments():
    assert format_setting(ps.Room()) == "a room with K = 10 dB and 4 receive antennas"
    assert format_setting(ps.Room(2, -3, follow=True)).endswith("antennas and `follow=True`")
    assert "Rayleigh(n_r=2)" in format_setting(ps.Rayleigh(2))


def test_format_count_pluralizes_noun():
    assert formatting.format_count(1, "bit") == "1 bit"
    assert formatting.format_count(2, "pinch") == "2 pinches"


@pytest.mark.parametrize("global_name", ["x", "np"])
def test_show_solution_hides_globals_and_changes_none(global_name):
    namespace = {"np": np, "formatting": formatting, "x": 1, "max": None}
    decorator = "@formatting.show_solution"
    with mock.patch("IPython.display.display") as display:
        exec(f"{decorator}\ndef f():\n x = max(range(3))\n return f'  {{x}}'", namespace)
        with pytest.raises(NameError):
            exec(f"{decorator}\ndef g():\n return str({global_name})", namespace)
    assert namespace["x"] == 1
    assert namespace["f"].x == 2
    assert "Solution</summary>\n\n2\n" in display.call_args[0][0].data
