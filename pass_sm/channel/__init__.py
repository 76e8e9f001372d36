"""The channel matrix H: the paper's room, textbook fading, or your own matrices or model.

Start with `room`, which holds the paper's model. `base` defines the interface of every channel,
and `link` binds a channel to a scheme for the rest of the package.
"""

from .base import Channel
from .custom import Drawn, Measured
from .fading import Rayleigh, Rician
from .room import Room

__all__ = ["Channel", "Drawn", "Measured", "Rayleigh", "Rician", "Room"]
