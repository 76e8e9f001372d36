"""How results are presented: the labels of schemes and error rates, and the units of power."""

import math

from .._utils.validation import check_choice, check_real
from ..channel import Channel
from ..channel.link import create_link
from ..codebook import Scheme
from ..codebook.base import BITS, WORDS, ErrorSpec

UNITS = ("snr", "dbm", "received", "ebn0")
NOISE_DBM = -90.0


def compute_unit_offset_db(
    unit: str, scheme: Scheme, channel: Channel, noise_dbm: float = NOISE_DBM
) -> float:
    """Return the offset in dB that converts a transmit E_s/N_0 to `unit`."""
    check_choice("unit", unit, UNITS)
    noise_dbm = check_real("noise_dbm", noise_dbm, -300, 300)
    if unit == "received":
        return create_link(scheme, channel).received_gain_db
    return {"snr": 0.0, "dbm": noise_dbm, "ebn0": -10 * math.log10(scheme.eta)}[unit]


def format_label(item: object) -> str:
    """Format a scheme as its name and arguments, such as ``2D-QSM (4, 8, 4)``, or use `str`."""
    if isinstance(item, tuple):
        return ", ".join(map(format_label, item))
    return item.legend_name if isinstance(item, Scheme) else str(item)


def format_errors(errors: ErrorSpec) -> str:
    """Format `errors` as one string, such as ``p_im+p_re``."""
    return errors if isinstance(errors, str) else "+".join(errors)


def format_rate_name(errors: ErrorSpec, short: bool = False) -> str:
    """Return the rate's name for an axis, or with `short`, for a column or a legend.

    >>> format_rate_name(["p_im", "p_re"]), format_rate_name("symbol", short=True)
    ('Bit error rate of p_im+p_re', 'BER of symbol')
    """
    if errors == WORDS:
        return "word error rate" if short else "Word error rate"
    name = "BER" if short else "Bit error rate"
    return name if errors == BITS else f"{name} of {format_errors(errors)}"
