"""Renders an explorer with ipywidgets, and recomputes its views when a slider changes."""

import json
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from html import escape
from threading import Lock
from typing import Any

from anywidget import AnyWidget
from ipywidgets import HTML, Box, Checkbox, SelectionSlider, VBox
from traitlets import Unicode

from ..simulation.options import InlineExecutor
from .curves import StaleViewError, cancel_when
from .explorer import Explorer, Panel, Slider, State, View, format_readout, read_asset, read_plotly
from .views import show_mapping


class _Renderer(AnyWidget):
    """The front end. It holds plotly.js, which is 5 MB, so a kernel's explorers share one."""

    _esm = read_asset("paint.js") + read_asset("live.js")
    _css = read_asset("explorer.css")
    plotly: Any = Unicode().tag(sync=True)


@cache
def _get_renderer() -> _Renderer:
    return _Renderer(plotly=read_plotly())


def _create_control(slider: Slider, continuous_update: bool) -> Any:
    label = slider.label.replace("sub>", "span>")  # ipywidgets would strip <sub>
    traits = dict(value=slider.initial_value, description=label, description_allow_html=True)
    if slider.is_checkbox:
        return Checkbox(indent=False, **traits)
    options = [(format_readout(value), value) for value in slider.values]
    return SelectionSlider(options=options, continuous_update=continuous_update, **traits)


class LiveExplorer(VBox):
    """A widget that computes curves on a worker thread, so that the mapping updates immediately.

    A change of a slider cancels the computations that it makes stale.

    Colab does not display updates from other threads. There, a curve is computed in the slider's
    callback, when the slider is released.
    """

    def __init__(self, explorer: Explorer) -> None:
        is_threaded = "google.colab" not in sys.modules
        self.explorer = explorer
        self.state = explorer.initial_state
        # A drag fires many events, so adjustments are relative to the state before the first.
        self._changed_name = ""
        self._state_before_change = self.state
        self.views = {panel: explorer.compute_view(panel, self.state) for panel in explorer.panels}
        self.payload_widget = HTML().add_class("views")
        self.futures: dict[Panel, Future[None]] = {}
        self._executor = ThreadPoolExecutor(1) if is_threaded else InlineExecutor()
        self._lock = Lock()
        # A separate output that outlives the kernel. While the widget exists, its style hides it.
        self._placeholder_class = f"pass-sm-{self.payload_widget.model_id}"
        self.placeholder_html = (
            f'<p class="{self._placeholder_class}">'
            "To start the explorer, choose Run → Run All Cells.</p>"
        )
        self.controls = {}
        for name, slider in explorer.sliders.items():
            self.controls[name] = _create_control(slider, is_threaded)
            self.controls[name].observe(partial(self._on_change, name), "value")
        if _get_renderer().comm is None:  # the user has closed all widgets
            _get_renderer.cache_clear()
        control_box = Box(list(self.controls.values())).add_class("sliders")
        super().__init__([control_box, self.payload_widget, _get_renderer()])
        self.add_class("pass-sm")
        self._send_views()

    def _send_views(self) -> None:
        """Write the views and their slider values to the hidden element that live.js observes."""
        readouts = [*map(format_readout, self.state.values())]
        adjustments = [
            (self.explorer.sliders[name].plain_label, *map(format_readout, (old, self.state[name])))
            for name, old in self._state_before_change.items()
            if name != self._changed_name and old != self.state[name]
        ]
        views = [*self.views.values()]
        payload = json.dumps(dict(views=views, readouts=readouts, adjustments=adjustments))
        self.payload_widget.value = (
            f"<style>.{self._placeholder_class} {{ display: none }}</style>"
            f"<data hidden>{escape(payload, quote=False)}</data>"
        )

    def _on_change(self, name: str, change: Any) -> None:
        if change.new == self.state[name]:  # the loop below made this change
            return
        previous_state = self.state
        if name != self._changed_name:
            self._changed_name = name
            self._state_before_change = previous_state
        self.state = self.explorer.find_valid_state(self.state | {name: change.new}, [name])
        for other_name in self.controls.keys() - {name}:
            self.controls[other_name].value = self.state[other_name]
        for panel in self.explorer.panels:
            if not self._is_stale(panel, previous_state):
                continue
            if panel is show_mapping:
                self._update_view(panel, self.state)
                continue
            if panel in self.futures:
                self.futures[panel].cancel()
            self._set_view(panel, self.state, View(text="Computing…", pending=True))
            self.futures[panel] = self._executor.submit(self._update_view, panel, self.state)

    def _is_stale(self, panel: Panel, state: State) -> bool:
        """Return whether an input of `panel` differs between `state` and the current state."""
        return not self.explorer.select_inputs(panel, state).items() <= self.state.items()

    def _update_view(self, panel: Panel, state: State) -> None:
        try:
            with cancel_when(partial(self._is_stale, panel, state)):
                view = self.explorer.compute_view(panel, state)
        except StaleViewError:
            return
        except Exception as error:  # a callback would discard it, and leave "Computing…" displayed
            view = View(text=f"{type(error).__name__}: {error}", notice=True)
        self._set_view(panel, state, view)

    def _set_view(self, panel: Panel, state: State, view: View) -> None:
        with self._lock:
            if not self._is_stale(panel, state):
                self.views[panel] = view
                self._send_views()
