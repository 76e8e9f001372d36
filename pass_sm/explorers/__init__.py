"""Sliders for notebooks: live with ipywidgets, and precomputed in the rendered book."""

import os
from dataclasses import replace

from .._utils.validation import check_choice
from ..channel import Channel
from ..channel.base import check_channel
from ..codebook import Scheme
from ..optimise.required_snr import check_target_ber
from . import curves
from .catalogue import EXPLORERS

__all__ = ["show"]


def show(
    name: str, channel: Channel | None = None, *, scheme: Scheme | None = None, ber: float = 1e-5
) -> None:
    """Display an explorer in a notebook. It needs the extra ``pass-sm[explore]``.

    Args:
        name: ``"intro"``, ``"room"``, ``"received"``, ``"1d-gsm"``, ``"1d-qsm"``, ``"2d-qsm"``,
            ``"2d-gsm"``, ``"detectors"``, ``"bound"``, ``"rare-errors"``, ``"equal-rate"``,
            ``"constellations"``, ``"placement"``, ``"impairments"``, ``"information"``,
            ``"list"``, ``"design"``, ``"moving"``, ``"users"`` or ``"verdict"``.
        channel: The channel to use instead of the paper's room. The SNRs are shifted by its mean
            gain, and the sliders are limited to the array sizes that it supports. A slider for
            one of its arguments, such as K, starts at that argument's value, and a slider for an
            argument that it lacks is omitted.
            The verdict, and the explorers that move the UE or the pinches, need a `Room`.
            The union bound is not offered with a custom channel, and ``"bound"`` and
            ``"rare-errors"`` reject `Drawn` and any channel with its own ``sample``.
        scheme: An `SM`, `GSM` or `QSM` at which the sliders start, or which replaces a fixed
            scheme. In ``"users"`` each user has one. ``"intro"`` and ``"equal-rate"`` take an
            `SM`, for its array and rate. ``"placement"``, ``"impairments"`` and ``"information"``
            show it alone, unless it is one of their three. ``"verdict"`` takes its array and rate,
            and ``"received"`` and ``"design"`` take none.
        ber: The target of every view that states a required SNR. The SNRs of a curve are
            extended until it crosses the target.
    """
    explorer = EXPLORERS[check_choice("name", name, list(EXPLORERS))]
    explorer = replace(explorer, ber=check_target_ber(ber))
    try:
        from IPython.display import HTML, display

        from . import live, static
    except ImportError as error:
        raise ImportError(
            f'explorers need {error.name}: pip install ".[explore]" in the checkout'
        ) from error
    # The book's Sphinx extension sets this, since its pages have no kernel.
    is_static = os.environ.get("PASS_SM_STATIC")
    if not is_static:
        explorer = explorer.with_live_ranges()
    channel = explorer.channel if channel is None else check_channel(channel)
    if scheme is not None:
        explorer = explorer.with_scheme(scheme)
    explorer = explorer.with_channel(channel)
    if scheme is not None:
        curves.check_link(scheme, channel)
    if channel.is_drawn:  # its function may have changed since the results were cached
        curves.compute_cached.cache_clear()
    if is_static:
        display(HTML(static.render_html(explorer)))
    else:
        widget = live.LiveExplorer(explorer)
        display(HTML(widget.placeholder_html))
        display(widget)
