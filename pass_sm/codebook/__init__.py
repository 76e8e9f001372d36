"""Schemes, which map a word of η bits to a transmit vector x.

`base` defines the `Scheme` interface, and `gsm` and `qsm` implement the paper's schemes.
"""

from .base import Scheme
from .custom import Codebook
from .gsm import GSM, SM
from .qsm import QSM
from .streams import Streams

__all__ = ["GSM", "QSM", "SM", "Codebook", "Scheme", "Streams"]
