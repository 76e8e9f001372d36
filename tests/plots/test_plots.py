import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.proj3d import proj_transform

import pass_sm as ps
from pass_sm import plots
from pass_sm.plots import style

from ..helpers import SCHEMES

SM_SCHEME = ps.SM(2, 2, 4)
QSM_SCHEME = ps.QSM(4, 2, 4)
GSM_SCHEME = ps.GSM(1, 4, 1, 2, 4)


def simulate_ber(scheme, channel=None, snr_db=(0, 5)):
    return ps.simulate(scheme, channel or ps.Rayleigh(), snr_db, rel_error=0.3)


def compute_information(scheme, channel=None, snr_db=(0, 5)):
    return ps.mutual_information(scheme, channel or ps.Rayleigh(), snr_db, symbols=50)


def get_legend_labels(ax):
    """Return the labels as Matplotlib renders them, without the escapes."""
    return [text.get_text().replace(r"\$", "$").lstrip() for text in ax.get_legend().get_texts()]


def get_line_colours(ax):
    return [line.get_color() for line in ax.lines if not line.get_label().startswith("_")]


parametrize_plots = pytest.mark.parametrize(
    ("plot", "compute"), [(plots.ber, simulate_ber), (plots.information, compute_information)]
)


def test_ber_separates_upper_limits_and_keeps_labels_literal():
    curve = ps.simulate(
        ps.SM(1, 2, 2),
        ps.Rayleigh(),
        [5, 60, 0],
        rel_error=None,
        max_symbols=9999,
        method="monte-carlo",
    )
    ax = plots.ber({r"_$\oops$": curve}, Figure().add_subplot())
    ax.figure.savefig(io.BytesIO())  # it would raise if the label were read as maths
    line, limit = ax.lines
    np.testing.assert_array_equal(line.get_xydata().T, [[0, 5], curve.ber[[2, 0]]])
    assert limit.get_xydata().tolist() == [[60, curve.ber[1]]]
    assert get_legend_labels(ax) == [r"_$\oops$", "95 % upper limit"]


def test_ber_legend_omits_limits_below_min_ber():
    curve = ps.simulate(ps.SM(1, 2, 2), ps.Rayleigh(), [0, 5, 60], min_ber=1e-7)
    for min_ber, legend_keys in (1e-6, []), (curve.ber[-1] / 2, ["95 % upper limit"]):
        ax = plots.ber({"SM": curve}, Figure().add_subplot(), min_ber=min_ber)
        assert get_legend_labels(ax) == ["SM", *legend_keys]
        assert ax.get_ylim() == (min_ber, 1)
    with pytest.raises(ValueError, match="min_ber"):
        plots.ber(curve, min_ber=0)


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_diagrams_mark_active_pinches(scheme, follow):
    bits = scheme.bits(3)
    room = ps.Room(ue=(1, 2, 3), follow=follow, pinch_spacing=0.5)
    active = np.flatnonzero(scheme.codebook[3])
    ax = plots.array(scheme, bits, Figure().add_subplot())
    assert [w * scheme.n_p + p for p, w in (text.xy for text in ax.texts)] == active.tolist()
    ax = plots.room(room, scheme, bits, Figure().add_subplot(projection="3d"))
    (active_line,) = (line for line in ax.lines if line.get_label() == "Active pinch")
    np.testing.assert_array_equal(
        np.transpose(active_line.get_data_3d()), room.pinch_positions(scheme)[active]
    )


def test_diagrams_label_and_colour_each_stream():
    inner = ps.Streams([ps.GSM(1, 2, 1, 2, 2), ps.Codebook(np.eye(2))])
    scheme = ps.Streams([ps.QSM(2, 2, 4), inner])
    bits = [0, 1, 0, 0, 1, 1]
    array = plots.array(scheme, bits, Figure().add_subplot())
    assert {text.get_text(): text.xy for text in array.texts} == {
        r"$s_{0,\Re}/\sqrt{2}$": (0, 0),
        r"$\mathrm{j}s_{0,\Im}/\sqrt{2}$": (1, 1),
        r"$s_{1,0}/\sqrt{8}$": (1, 2),
        "0.50+0.00j": (1, 3),
        "Stream 0": (1.6, 0.5),
        "Stream 1": (1.6, 2.5),
    }
    room = plots.room(ps.Room(), scheme, bits, Figure().add_subplot(projection="3d"))
    colour_by_label = {line.get_label(): line.get_color() for line in room.lines}
    colours = [colour_by_label[f"Waveguide of stream {stream}"] for stream in range(2)]
    assert colours == [text.get_color() for text in array.texts[-2:]] and len({*colours}) == 2
    active_counts = [len(line.get_data_3d()[0]) for line in room.lines if line.get_marker() == "s"]
    assert active_counts == [2, 3]


def test_room_shades_ue_area():
    ax = Figure().add_subplot(projection="3d")
    plots.room(ps.Room(ue_area=((3, 9), (4, 10))), ps.SM(2, 2, 2), ax=ax)
    _walls, area = ax.collections
    ax.figure.draw_without_rendering()
    corners = proj_transform([3, 3, 9, 9], [4, 10, 10, 4], [0] * 4, ax.get_proj())[:2]
    np.testing.assert_allclose(area.get_paths()[0].vertices[:4], np.transpose(corners))
    assert "Where the UE may be" in ax.get_legend_handles_labels()[1]


@parametrize_plots
def test_parse_math_leaves_labels_unescaped(plot, compute):
    curves = {r"$\kappa = 1$": compute(QSM_SCHEME)}
    ax = plot(curves, Figure().add_subplot(), parse_math=True)
    plot(curves, ax)
    assert ax.get_legend_handles_labels()[1] == [r"$\kappa = 1$", r"\$\kappa = 1\$"]
    with pytest.raises(TypeError, match="parse_math must be True or False"):
        plot(curves, ax, parse_math="no")


def test_codebook_name_and_bit_fields_are_drawn_as_text():
    text = r"_$\oops$"  # savefig raises if this is parsed as maths
    scheme = ps.Codebook(np.eye(4), name=text, bit_fields={text: 1, "low": 1})
    field_curve, word_curve = (
        ps.simulate(scheme, ps.Rayleigh(), 0, errors=errors) for errors in (text, "words")
    )
    single, mixed, array = Figure().subplots(3)
    plots.ber(field_curve, single)
    plots.ber([field_curve, word_curve], mixed)
    plots.array(scheme, [0, 1], array)
    array.figure.savefig(io.BytesIO())
    assert get_legend_labels(single) == [text]
    assert get_legend_labels(mixed) == [f"{text}: BER of {text}", f"{text}: word error rate"]


@parametrize_plots
def test_legend_accumulates_across_calls(plot, compute):
    ax = Figure().add_subplot()
    ax.plot([0, 5], [0.1, 0.01], label="$x^2$")
    plot({r"_$\oops$": compute(QSM_SCHEME)}, ax)
    plot({"again": compute(QSM_SCHEME)}, ax)
    assert get_legend_labels(ax) == ["$x^2$", r"_$\oops$", "again"]
    default_colour = style.get_line_style(QSM_SCHEME)["color"]  # too close to Matplotlib's blue
    assert len(set(get_line_colours(ax)) - {default_colour}) == 3
    ax.legend()
    svg = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert len(get_legend_labels(ax)) == 3 and r"_$\oops$</text>" in svg.getvalue()


@parametrize_plots
def test_scheme_colour_is_stable_unless_used(plot, compute):
    sm, qsm, gsm = map(compute, (SM_SCHEME, QSM_SCHEME, GSM_SCHEME))
    first = get_line_colours(plot([sm, qsm, gsm], Figure().add_subplot()))
    second = get_line_colours(plot([gsm, gsm, qsm, sm], Figure().add_subplot()))
    assert [second[3], second[2], second[0]] == first and len(set(second)) == 4


def test_ber_assigns_distinct_styles_to_many_curves():
    ax = Figure().add_subplot()
    curve = simulate_ber(SM_SCHEME)
    for _ in range(3):
        plots.ber([curve] * 8, ax)
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 24


def test_ber_rescales_and_matches_colour_for_later_bound():
    ax = plots.ber([simulate_ber(QSM_SCHEME), simulate_ber(SM_SCHEME)], Figure().add_subplot())
    bound = ps.union_bound(QSM_SCHEME, ps.Rayleigh(), [0, 40])
    plots.ber(bound, ax)
    assert ax.lines[-1].get_color() == ax.lines[0].get_color()
    assert ax.get_ylim()[0] < bound.ber.min()
    ax.legend()
    assert get_legend_labels(ax) == ["2D-QSM (4, 2, 4)", "2D-SM (2, 2, 4)", "Union bound"]


@parametrize_plots
def test_unit_shifts_x_and_rejects_mismatch(plot, compute):
    result = compute(SM_SCHEME, ps.Measured(np.full((2, 4), 0.1) * [1, 1j, -1, -1j]), [20, 30])
    for options, expected_x in [
        ({"unit": "dbm"}, -70),
        ({"unit": "dbm", "noise_dbm": -80}, -60),
        ({"unit": "received"}, 0),
        ({"unit": "ebn0"}, 20 - 6.0206),
    ]:
        ax = plot(result, Figure().add_subplot(), **options)
        np.testing.assert_allclose(
            ax.lines[0].get_xdata(), [expected_x, expected_x + 10], atol=1e-4
        )
    with pytest.raises(ValueError, match="unit must be 'ebn0'"):
        plot(result, ax)


def test_design_labels_second_search_distinctly_in_dbm():
    result = ps.design(2, 2, 2, 1e-2, rel_error=0.3, baselines=True)
    ax = plots.design(result, Figure().add_subplot(), unit="dbm")
    front = next(line for line in ax.lines if line.get_label() == "Pareto front")
    assert front.get_ydata().tolist() == [member.snr_db.value - 90 for member in result.front]
    for line in ax.lines:
        if line.get_label().startswith("Baseline"):  # one can coincide with a point of the front
            assert line.get_zorder() < front.get_zorder()
            assert line.get_markersize() < front.get_markersize() / 1.5
    first_labels = get_legend_labels(ax)
    assert {"Baseline: λ/2 array", "Baseline: Alamouti"} <= set(first_labels)
    plots.design(result, ax, unit="dbm")
    assert get_legend_labels(ax)[: len(first_labels)] == first_labels and len(
        set(get_legend_labels(ax))
    ) == 2 * len(first_labels)


def test_constellation_overlay_changes_colour_and_keeps_limits():
    ax = plots.constellation(3 * ps.qam(4), Figure().add_subplot())
    plots.constellation(ps.psk(8), ax)
    assert len({line.get_color() for line in ax.lines if line.get_marker() == "o"}) == 2
    assert ax.get_xlim()[1] > 3 / 2**0.5


def test_ber_rings_unconverged_estimate():
    with pytest.warns(ps.PrecisionWarning):
        curve = ps.simulate(
            SM_SCHEME, ps.Rayleigh(), [-5, 8], max_symbols=3000, method="monte-carlo"
        )
    ax = plots.ber(curve, Figure().add_subplot())
    assert ax.lines[-1].get_xydata().tolist() == [[8, curve.ber[1]]]
    assert get_legend_labels(ax)[1:] == ["Less precise than asked"]


def test_room_draws_waveguides_through_custom_pinches():
    room = ps.Room(pinches=[(3, 5, 3), (9, 5, 3), (6, 14, 2.5), (8, 14, 2.5)])
    ax = plots.room(room, SM_SCHEME, ax=Figure().add_subplot(projection="3d"))
    waveguides = [line.get_data_3d() for line in ax.lines if line.get_linewidth() == 2.5]
    assert [(y[0], z[0]) for _, y, z in waveguides] == [(5, 3), (14, 2.5)]


def test_ber_labels_differing_rates_and_detectors():
    def simulate(**options):
        return ps.simulate(ps.SM(1, 2, 2), ps.Rayleigh(), 0, method="monte-carlo", **options)

    ax = plots.ber(simulate(errors="words"), Figure().add_subplot())
    assert (ax.get_ylabel(), get_legend_labels(ax)) == ("Word error rate", ["SM (1, 2, 2)"])
    plots.ber({"index": simulate(errors="pinch"), "all": simulate()}, ax)
    assert ax.get_ylabel() == "Error rate"
    assert get_legend_labels(ax) == [
        "SM (1, 2, 2): word error rate",
        "index: BER of pinch",
        "all: BER",
    ]
    ax = plots.ber([simulate(), simulate(detector="pruned")], Figure().add_subplot())
    assert get_legend_labels(ax) == ["SM (1, 2, 2), ml", "SM (1, 2, 2), pruned"]
