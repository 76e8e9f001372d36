"""The definition of every explorer: its sliders, its scheme and its panels."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any

from .. import GSM, QSM, SM, Scheme, Streams
from ..optimise.baselines import KNOWLEDGE_LEVELS
from ..paper.experiment import PANELS
from . import verdict, views
from .curves import MAX_M, NINE_BIT_SCHEMES
from .explorer import CUSTOM_SCHEME_NAME, Explorer, Slider


def _create_gsm(
    n_p: int, a_p: int, m: int, n_wg: int = 1, a_wg: int = 1, constellation: str = "qam"
) -> Scheme:
    if a_wg == a_p == (n_wg * n_p).bit_count() == 1:
        return SM(n_wg, n_p, m, constellation=constellation)
    return GSM(n_wg, n_p, a_wg, a_p, m, constellation=constellation)


def _create_qsm(n_p: int, m: int, n_wg: int = 2, constellation: str = "qam") -> QSM:
    return QSM(n_wg, n_p, m, constellation=constellation)


def _create_sm_with_rate(eta: int, n_p: int = 4, n_wg: int = 4, constellation: str = "qam") -> SM:
    return SM(n_wg, n_p, 2**eta // (n_wg * n_p), constellation=constellation)


def _get_scheme(
    fixed_scheme: Scheme = NINE_BIT_SCHEMES["2D-SM"], name: str = CUSTOM_SCHEME_NAME
) -> Scheme:
    return NINE_BIT_SCHEMES.get(name, fixed_scheme)


def _create_two_streams(fixed_scheme: Scheme) -> Streams:
    return Streams([fixed_scheme] * 2)


def _list_powers_of_two(low: int, high: int) -> list[int]:
    return [2**exponent for exponent in range(high.bit_length()) if 2**exponent >= low]


def _list_multiples(step: float, high: float, first: float = 0) -> list[float]:
    """Return `first`, and then the multiples of `step` up to `high`."""
    return [first, *(round(index * step, 3) for index in range(1, round(high / step) + 1))]


def _create_slider(
    name: str, label: str, values: Sequence[Any], initial: Any, live: Sequence[Any] = ()
) -> dict[str, Slider]:
    """Return a dict with one slider, so that ``|`` combines sliders."""
    return {name: Slider(label, values, initial, live)}


n_wg_slider = partial(_create_slider, "n_wg", "Waveguides N<sub>wg</sub>", initial=4)
n_p_slider = partial(_create_slider, "n_p", "Pinches N<sub>p</sub>")
a_p_slider = partial(
    _create_slider, "a_p", "Active pinches A<sub>p</sub>", (1, 2, 3, 4), live=range(1, 65)
)
m_slider = partial(
    _create_slider, "m", "Constellation M", initial=4, live=_list_powers_of_two(4, MAX_M)
)
n_r_slider = partial(_create_slider, "n_r", "Antennas N<sub>r</sub>", initial=4, live=range(1, 17))
k_db_slider = partial(
    _create_slider, "k_db", "Rician K (dB)", initial=10, live=(-inf, *range(-10, 31, 2), inf)
)
eta_slider = partial(_create_slider, "eta", "Bits η")
snr_db_slider = partial(_create_slider, "snr_db", "SNR (dB)", live=range(50, 121))
ue_y_slider = partial(_create_slider, "y", "UE y (m)", initial=12, live=range(21))

_UE_X_SLIDER = _create_slider("x", "UE x (m)", (1, 7, 13, 19), initial=7, live=range(21))
_FULL_K_DB_SLIDER = k_db_slider((-inf, 0, 10, 20, inf))
_FULL_N_R_SLIDER = n_r_slider((1, 2, 4, 8))
_BOUND_CHECKBOX = _create_slider("bound", "Union bound", (False, True), initial=False)
_GSM_M_VALUES = _list_powers_of_two(1, MAX_M)
_QSM_N_P_VALUES = _list_powers_of_two(1, 64)

_create_scheme_explorer = partial(
    Explorer, panels=[views.show_mapping, views.show_scheme_ber], live_sliders=_BOUND_CHECKBOX
)

EXPLORERS = {
    "intro": Explorer(
        eta_slider((4, 6, 8, 10), initial=4, live=range(4, 13)) | n_r_slider((1, 2, 4)),
        _create_sm_with_rate,
        [views.show_intro],
        scheme_types=(SM,),
    ),
    "room": Explorer(
        _UE_X_SLIDER | ue_y_slider((1, 6, 12, 19)) | _FULL_K_DB_SLIDER,
        _get_scheme,
        [views.show_room_gains, views.show_room_ber],
        requires_room=True,
    ),
    "received": Explorer(
        snr_db_slider(range(65, 91, 5), initial=85)
        | _FULL_K_DB_SLIDER
        | _create_slider("spot", "UE's spot", ("typical", "unlucky"), initial="typical")
        | _create_slider("draw", "Fading draw", (0, 1), initial=0, live=range(20)),
        lambda: SM(1, 4, 4),
        [views.show_received_samples, views.show_received_ber],
        scheme_types=(),
        requires_room=True,
    ),
    "1d-gsm": _create_scheme_explorer(
        n_p_slider((2, 4, 8, 16, 32), initial=16, live=range(1, 65))
        | a_p_slider(initial=2)
        | m_slider((1, 4, 16, 64), live=_GSM_M_VALUES),
        _create_gsm,
        scheme_types=(SM, GSM),
    ),
    "1d-qsm": _create_scheme_explorer(
        n_p_slider((1, 2, 4, 8, 16, 32), initial=8, live=_QSM_N_P_VALUES)
        | m_slider((4, 8, 16, 64)),
        _create_qsm,
        scheme_types=(QSM,),
    ),
    "2d-qsm": _create_scheme_explorer(
        n_wg_slider((2, 4, 8), live=_list_powers_of_two(2, 16))
        | n_p_slider((2, 4, 8, 16), initial=4, live=_QSM_N_P_VALUES)
        | m_slider((4, 8, 16, 64))
        | _BOUND_CHECKBOX,
        _create_qsm,
        scheme_types=(QSM,),
    ),
    "2d-gsm": _create_scheme_explorer(
        n_wg_slider((1, 2, 3, 4), live=range(1, 17))
        | n_p_slider((2, 4, 8, 16), initial=8, live=range(1, 65))
        | _create_slider(
            "a_wg", "Active guides A<sub>wg</sub>", (1, 2, 3, 4), initial=2, live=range(1, 17)
        )
        | a_p_slider(initial=3)
        | m_slider((4, 16, 64, 128), live=_GSM_M_VALUES),
        _create_gsm,
        scheme_types=(SM, GSM),
        rel_error=0.3,  # the page has hundreds of curves
    ),
    "detectors": Explorer(
        n_p_slider((2, 4, 8, 16), initial=8, live=_list_powers_of_two(1, 32))
        | m_slider((4, 16), live=_list_powers_of_two(4, 64))
        | _FULL_N_R_SLIDER,
        partial(_create_qsm, n_wg=4),
        [views.show_detectors],
        scheme_types=(QSM,),
    ),
    "bound": Explorer(
        _create_slider("name", "Scheme", tuple(NINE_BIT_SCHEMES), initial="2D-QSM")
        | k_db_slider((-inf, 0, 10))
        | _create_slider(
            "n_gc", "Nodes N<sub>gc</sub>", (1, 2, 3, 20), initial=20, live=range(1, 41)
        ),
        _get_scheme,
        [views.show_bound],
        requires_statistics=True,
    ),
    "rare-errors": Explorer(
        _create_slider(
            "symbols",
            "Symbols a point",
            (300, 3000, 30_000),
            initial=300,
            live=(300, 3000, 30_000, 300_000),
        ),
        partial(_get_scheme, fixed_scheme=NINE_BIT_SCHEMES["2D-QSM"]),
        [views.show_rare_errors],
        requires_statistics=True,
        live_sliders=_create_slider("seed", "Seed", range(20), initial=0),
    ),
    "equal-rate": Explorer(
        eta_slider((7, 9, 11, 13), initial=9, live=range(4, 15))
        | n_p_slider((4, 8), initial=8, live=_list_powers_of_two(2, 32))
        | k_db_slider((-inf, 10)),
        _create_sm_with_rate,
        [views.show_equal_rate],
        scheme_types=(SM,),
    ),
    "constellations": _create_scheme_explorer(
        _create_slider("constellation", "Shape", ("qam", "cross", "psk"), initial="cross")
        | m_slider((8, 16, 32, 64, 128), initial=32)
        | n_p_slider((2, 4), initial=2, live=_QSM_N_P_VALUES),
        _create_qsm,
        scheme_types=(QSM,),
    ),
    "placement": Explorer(
        _create_slider(
            "pinch_spacing",
            "Pinch gap (m)",
            (0.03, 0.5, 1.5, 2.5),
            initial=2.5,
            live=_list_multiples(0.25, 2.75, first=0.03),
        )
        | _create_slider(
            "waveguide_spacing",
            "Guide gap (m)",
            (0.03, 1, 3, 5),
            initial=5,
            live=_list_multiples(0.5, 6.5, first=0.03),
        ),
        _get_scheme,
        [views.show_placement],
        requires_room=True,
    ),
    "impairments": Explorer(
        _create_slider(
            "waveguide_loss",
            "Loss (dB/m)",
            (0, 0.08, 0.5),
            initial=0,
            live=_list_multiples(0.02, 1),
        )
        | _create_slider(
            "blockage",
            "Blockage β (1/m)",
            (0, 0.02, 0.1),
            initial=0,
            live=_list_multiples(0.01, 0.2),
        )
        | _create_slider(
            "csi_error",
            "Error in H",
            (0, 0.01, 0.03),
            initial=0,
            live=_list_multiples(0.001, 0.05),
        ),
        _get_scheme,
        [views.show_impairments],
    ),
    "information": Explorer(
        k_db_slider((-inf, 0, 10, inf)) | _FULL_N_R_SLIDER,
        _get_scheme,
        [views.show_information],
    ),
    "list": Explorer(
        _create_slider(
            "list_size", "List size", _list_powers_of_two(2, 32), initial=32, live=range(1, 257)
        )
        | snr_db_slider((80, 90, 100), initial=100),
        partial(_get_scheme, fixed_scheme=PANELS["c"]["2D-QSM"]),
        [views.show_list_detection],
        scheme_types=(QSM,),
    ),
    "design": Explorer(
        eta_slider((4, 9), initial=4, live=range(1, 11))
        | _create_slider("max_n_wg", "Most waveguides", (1, 2, 4), initial=4, live=range(1, 9))
        | _create_slider("max_n_p", "Most pinches", (2, 4), initial=4, live=range(1, 17)),
        lambda max_n_wg, max_n_p: GSM(max_n_wg, max_n_p, 1, 1, 2),  # the largest array
        [views.show_designs],
        scheme_types=(),
    ),
    "moving": Explorer(
        _UE_X_SLIDER
        | ue_y_slider((4, 12))
        | _create_slider(
            "gap",
            "Following gap (m)",
            (0.03, 0.5, 2),
            initial=2,
            live=(0.03, 0.1, *_list_multiples(0.5, 6, first=0.25)),
        ),
        partial(_get_scheme, fixed_scheme=GSM(4, 4, 2, 2, 4)),
        [views.show_layouts, views.show_layouts_ber],
        sweep=range(62, 99, 4),
        requires_room=True,
    ),
    "users": Explorer(
        _create_slider("y", "User 0's y (m)", (1, 4, 10, 16), initial=4, live=range(21))
        | _create_slider("x", "User 0's x (m)", (5, 13), initial=5, live=range(21))
        | _create_slider("receiver", "Receiver", ("ignore", "whiten", "joint"), initial="ignore"),
        partial(_create_two_streams, fixed_scheme=QSM(2, 4, 4)),
        [views.show_two_users],
        requires_room=True,
    ),
    "verdict": Explorer(
        eta_slider((4, 8), initial=8, live=range(2, 17))
        | k_db_slider((0, 10))
        | n_r_slider((1, 2, 4))
        | _create_slider(
            "knows", "Transmitter knows", KNOWLEDGE_LEVELS[:3], "nothing", live=KNOWLEDGE_LEVELS
        )
        | _create_slider("rf_chains", "RF chains, at most", (1, 2, 4), initial=1)
        | _create_slider("criterion", "Criterion", ("uncoded", "coded"), initial="uncoded"),
        lambda: SM(1, 1, 4),  # a placeholder: each entry of the contest has its scheme
        [verdict.show_ranking],
        scheme_types=(),
        requires_room=True,
    ),
}
