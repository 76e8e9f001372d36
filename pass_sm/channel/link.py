"""A link is a scheme bound to a channel. Every computation starts by validating one.

`Link.channel` is always the caller's own object. What was measured about a custom channel is kept
on the link, so it cannot collide with the channel's attributes or outlive the call.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._kernels.fading import Statistics
from .._kernels.simd import LANES
from .._utils.validation import Complexes, Floats, make_read_only
from ..codebook.base import MAX_ETA, Scheme, check_searchable
from .base import Channel, check_channel, compute_statistics, draw_states
from .custom import Drawn, check_draws, estimate_mean_powers, record_channel


@dataclass(eq=False)
class Link:
    """A link whose channel has known statistics."""

    scheme: Scheme
    channel: Channel

    def __post_init__(self) -> None:
        self.built_in_channel = self.channel  # what a saved curve holds
        self.block_size = LANES  # a job that starts at a multiple of this wastes no draws

    @property
    def n_r(self) -> int:
        return self.built_in_channel.n_r

    @property
    def perfect_csi(self) -> bool:
        return self.built_in_channel.perfect_csi

    @property
    def statistics(self) -> Statistics:
        return compute_statistics(self.scheme, self.built_in_channel)

    @functools.cached_property
    def gain_db(self) -> float:
        """The mean of |H[r, t]|², times the mean of ‖x‖²."""
        energy_db = 10 * math.log10(self.scheme.mean_energy)
        return self.built_in_channel.mean_gain_db(self.scheme) + energy_db

    @property
    def received_gain_db(self) -> float:
        """E‖Hx‖² / N_r, which converts a transmit SNR to the mean SNR at one antenna."""
        return self.gain_db + self.built_in_channel._compute_array_gain_db(self.scheme)

    def sample(self, n: int, seed: int) -> Complexes:
        """Draw shape (1 or 2, n, n_r, n_t). The first is H, and the last is the receiver's H."""
        return self.channel.sample(self.scheme, n, seed)[None]

    def draw_block(
        self, start: int, n: int, seed: np.random.SeedSequence, rng: np.random.Generator
    ) -> tuple[Statistics, Floats]:
        """Return the statistics, and the states of up to `n` symbols from number `start`."""
        return self.statistics, draw_states(self.statistics, rng, n)

    def require_perfect_csi(self, caller: str, reason: str) -> None:
        channel = self.built_in_channel
        if channel.pilot_energy is not None:
            problem = f"pilot_energy=None, got {channel.pilot_energy:g}"
        elif channel.csi_error:
            problem = f"csi_error=0, got {channel.csi_error:g}"
        else:
            problem = f"H alone, and {self.channel!r} gives (h, h_known)"
        if not self.perfect_csi:
            raise ValueError(f"{caller} needs {problem}: {reason}")

    def require_statistics(self, caller: str, remedy: str) -> None:
        if self.channel.is_drawn:
            raise ValueError(
                f"{caller} needs the statistics of H, which Room, Rayleigh, Rician and Measured "
                f"give, and {self.channel!r} gives only draws; {remedy}"
            )


class CustomLink(Link):
    """A link whose matrices come from the user's code, in blocks of a fixed size."""

    def __post_init__(self) -> None:
        channel = self.channel
        self.record = record_channel(channel, self.scheme)
        self.built_in_channel = Drawn(
            self.record, csi_error=channel.csi_error, pilot_energy=channel.pilot_energy
        )
        entry_bits = (self.n_r * self.scheme.n_t - 1).bit_length()
        self.block_size = 2 ** min(max(18 - entry_bits, 4), 10)
        self.mean_powers = np.empty((0, 0))
        if channel.csi_error and getattr(channel, "draw", None) is not self.record:
            sample = functools.partial(channel.sample, self.scheme)
            self.mean_powers = estimate_mean_powers(self.record, sample)

    @property
    def received_gain_db(self) -> float:
        return self.gain_db + self.record.array_gain_db

    def sample(self, n: int, seed: int) -> Complexes:
        result = self.channel.sample(self.scheme, n, seed)
        return check_draws(self.record.name, result, n, self.record)

    def draw_block(
        self, start: int, n: int, seed: np.random.SeedSequence, rng: np.random.Generator
    ) -> tuple[Statistics, Floats]:
        """Return one block's matrices as statistics. A symbol's state is its matrix's index."""
        block_index, first = divmod(start, self.block_size)
        block_seed = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, block_index))
        matrices = self.sample(self.block_size, int(block_seed.generate_state(1, np.uint64)[0]))
        h, *h_known = map(make_read_only, matrices)
        stats = self.statistics._replace(
            is_varying=True, matrices=h, scatter=0.0, powers=self.mean_powers
        )
        if h_known:
            stats = stats._replace(estimated_matrices=h_known[0])
        indices = np.arange(first, min(first + n, self.block_size))
        return stats, np.outer(indices, [1.0, 0, 0])


def create_link(scheme: Scheme, channel: Channel) -> Link:
    return (CustomLink if channel.is_drawn else Link)(scheme, channel)


def bind_channel(scheme: object, channel: object, max_eta: int = MAX_ETA) -> Link:
    """Validate a caller's scheme and channel, and that they fit each other."""
    link = create_link(check_searchable(scheme, max_eta), check_channel(channel))
    compute_statistics(link.scheme, link.built_in_channel)
    link.built_in_channel._validate_link(link.scheme)
    return link
