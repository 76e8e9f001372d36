"""Renders an explorer as HTML that needs no kernel: every state is precomputed and embedded."""

import json
from functools import cache
from html import escape
from typing import Any

from .explorer import Explorer, Panel, Slider, format_readout

STATIC_CLASS = "pass-sm-static"


def _render_control(name: str, slider: Slider) -> str:
    attributes = f'name="{name}" data-label="{escape(slider.plain_label)}" autocomplete="off"'
    if slider.is_checkbox:
        return f'<label class="switch"><input type="checkbox" {attributes}>{slider.label}</label>'
    return (
        f'<label><span>{slider.label}</span><input type="range" {attributes} min="0" '
        f'max="{len(slider.values) - 1}" value="{slider.values.index(slider.initial_value)}">'
        f"<output>{escape(format_readout(slider.initial_value))}</output></label>"
    )


def build_payload(explorer: Explorer) -> dict[str, Any]:
    """Compute the JSON that static.js reads.

    Returns:
        "readouts" has the formatted values of each slider. "parts" has the distinct views, traces
        and layouts, which refer to each other by index. "states" has an item for each state of the
        grid: the indices of its views if it is valid, and otherwise ``{"to": indices}``, with the
        state to go to for each slider that the user may have moved. A valid state that the page
        does not compute has views too: a notice, and the code for that state.
    """
    part_indices: dict[str, int] = {}

    def store_part(part: Any) -> int:
        return part_indices.setdefault(json.dumps(part, allow_nan=False), len(part_indices))

    @cache
    def store_view(panel: Panel, **inputs: Any) -> int:
        view = explorer.compute_view(panel, inputs)
        figures = [
            dict(
                figure, data=[*map(store_part, figure["data"])], layout=store_part(figure["layout"])
            )
            for figure in view["figures"]
        ]
        return store_part(dict(view, figures=figures))

    readouts = {
        name: [*map(format_readout, slider.values)] for name, slider in explorer.sliders.items()
    }
    grid = list(explorer.iter_states(readouts))
    state_indices = {tuple(state.values()): index for index, state in enumerate(grid)}
    states: list[Any] = []
    for state in grid:
        if explorer.get_validation_error(state):
            targets = (explorer.find_valid_state(state, [name]) for name in state)
            states.append({"to": [state_indices[tuple(target.values())] for target in targets]})
        else:
            states.append(
                [
                    store_view(panel, **explorer.select_inputs(panel, state))
                    for panel in explorer.panels
                ]
            )
    return dict(readouts=readouts, states=states, parts=[*map(json.loads, part_indices)])


def render_html(explorer: Explorer) -> str:
    """Return the controls, a container for the views, and the embedded payload."""
    controls = "".join(_render_control(*item) for item in explorer.sliders.items())
    payload = json.dumps(build_payload(explorer), separators=(",", ":")).replace("<", r"\u003c")
    return (
        f'<div class="pass-sm {STATIC_CLASS}"><div class="sliders">{controls}</div>'
        '<div class="canvas"><noscript>This explorer needs JavaScript.</noscript></div>'
        f'<script type="application/json">{payload}</script></div>'
    )
