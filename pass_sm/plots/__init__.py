"""Matplotlib plots. Each draws on `ax`, or on a new figure, and returns the axes.

A scheme keeps its colour, marker and dash from figure to figure, unless the axes already have a
curve in that colour. Calls on the same axes accumulate, and ``ax.legend()`` lists them all.

`unit` gives power as ``"snr"`` (transmit E_s/N_0), ``"dbm"`` (transmit power, for a noise power
of `noise_dbm`), ``"received"`` (the mean SNR at one antenna) or ``"ebn0"`` (transmit E_b/N_0).
"""

from .curves import ber, design, information
from .diagrams import array, constellation, room
from .style import save

__all__ = ["array", "ber", "constellation", "design", "information", "room", "save"]
