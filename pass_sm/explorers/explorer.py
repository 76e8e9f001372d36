"""The model of an explorer: sliders, and panel functions that map their values to views."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from importlib import resources
from itertools import chain, combinations, product
from typing import Any

import numpy as np

from .. import GSM, QSM, SM, Channel, Room, Scheme
from .._utils.validation import format_value
from .curves import (
    NINE_BIT_SCHEMES,
    PAPER_ROOM_SIZE,
    REL_ERROR,
    TARGET_BER,
    ViewUnavailableError,
    check_link,
    get_arguments,
    is_omitted,
    replace_arguments,
)

# The JSON that paint.js renders: "text", Plotly "figures" and lines of "code". Optional keys are
# the "mapping" of a bit word, a "table", and "notice", which marks "text" as an error message.
View = dict[str, Any]
State = dict[str, Any]  # the value of each slider, by its name
Panel = Callable[..., View]

_ROOM_ARGUMENTS = list(get_arguments(Room()))
_ARRAY_SIZES = {"a_wg": "n_wg", "a_p": "n_p"}  # the size that limits each count of active elements
_SNR_SHIFT_STEP_DB = 5
CUSTOM_SCHEME_NAME = "yours"


@dataclass(frozen=True)
class Slider:
    """A control with discrete values. A Boolean one is rendered as a checkbox."""

    label: str  # HTML
    values: Sequence[Any]  # in the rendered book, which precomputes every combination
    initial_value: Any
    live_values: Sequence[Any] = ()  # with a kernel, if they differ from `values`

    @property
    def is_checkbox(self) -> bool:
        return isinstance(self.initial_value, bool)

    @property
    def plain_label(self) -> str:
        return re.sub("<sub>(.*?)</sub>", r"_\1", self.label)

    def with_initial_value(self, value: Any) -> Slider:
        """Return a copy that starts at `value`, which is added to `values` if they lack it."""
        values = self.values if value in self.values else sorted([*self.values, value])
        return Slider(self.label, values, value)


def format_readout(value: Any) -> str:
    """Format a slider's value as it is displayed beside the slider."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return re.sub("^-", "−", text.replace("inf", "∞"))


@dataclass(frozen=True, eq=False)
class Explorer:
    """A set of sliders, and the panels that depend on them.

    `create_scheme` and the panels receive their arguments by parameter name: that of a slider, or
    ``scheme``, ``channel``, ``sweep``, ``ber`` or ``rel_error``. Any other keeps its default.
    A slider that is named after an argument of `Room` sets that argument of ``channel``.
    """

    sliders: dict[str, Slider]
    create_scheme: Callable[..., Scheme]  # raises ValueError for an invalid state
    panels: Sequence[Panel]
    scheme_types: tuple[type, ...] = SM, GSM, QSM  # that `with_scheme` accepts
    requires_room: bool = False
    requires_statistics: bool = False  # of H, for the union bound and importance sampling
    channel: Channel = field(default_factory=Room)
    sweep: range = range(70, 111, 4)  # in dB. A curve that does not cross `ber` extends them
    ber: float = TARGET_BER
    live_sliders: dict[str, Slider] = field(default_factory=dict)  # omitted from the rendered book
    max_eta: int | None = 13  # the rendered book simulates no state with a higher rate
    rel_error: float = REL_ERROR  # of a scheme's curve in the rendered book

    @property
    def initial_state(self) -> State:
        return {name: slider.initial_value for name, slider in self.sliders.items()}

    def select_inputs(self, function: Callable[..., Any], state: State) -> State:
        """Return the items of `state` that `function` depends on."""
        names = _get_parameter_names(function)
        if "scheme" in names:
            names = names | _get_parameter_names(self.create_scheme)
        if "channel" in names:
            names = names.union(_ROOM_ARGUMENTS)
        return {name: state[name] for name in self.sliders if name in names}

    def iter_states(self, names: Collection[str]) -> Iterator[State]:
        """Yield every combination of the named sliders' values. The last varies fastest."""
        for values in product(*(self.sliders[name].values for name in names)):
            yield dict(zip(names, values, strict=True))

    def _call(self, function: Callable[..., Any], state: State) -> Any:
        """Call `function` with the arguments that its parameters name."""
        arguments = dict(state, sweep=self.sweep, ber=self.ber, rel_error=self.rel_error)
        names = _get_parameter_names(function)
        if "scheme" in names:
            arguments["scheme"] = self._call(self.create_scheme, state)
        if "channel" in names:
            arguments["channel"] = replace_arguments(self.channel, **state)
        return function(**{name: arguments[name] for name in names if name in arguments})

    def compute_view(self, panel: Panel, state: State) -> View:
        """Compute the view of `panel`, and add a description of its inputs as "state"."""
        try:
            with is_omitted.set(not self.is_computed(state)):
                view = self._call(panel, state)
        except ViewUnavailableError as error:
            message, code = error.args
            view = View(text=message, code=code, notice=True, figures=[])
        description = ", ".join(
            f"{self.sliders[name].plain_label} = {format_readout(value)}"
            for name, value in self.select_inputs(panel, state).items()
            if not self.sliders[name].is_checkbox
        )
        return View(view, state=description)

    def is_computed(self, state: State) -> bool:
        """Return whether a valid `state` is simulated. Otherwise, its view only offers the code."""
        scheme = self._call(self.create_scheme, self.initial_state | state)
        return not self.max_eta or scheme.eta <= self.max_eta

    def get_validation_error(self, state: State) -> str | None:
        """Return the reason why `state` is invalid, or None if it is valid."""
        return self._get_validation_error(**state)

    @lru_cache(maxsize=4096)  # noqa: B019 (find_valid_state checks the same states repeatedly)
    def _get_validation_error(self, **state: Any) -> str | None:
        try:
            self._call(check_link, state)
        except ValueError as error:
            return str(error)
        return None

    def _sort_by_distance(self, state: State, updates: Iterable[State]) -> list[State]:
        """Return `state` with each update applied, in order of the number of slider steps."""

        def count_steps(update: State) -> int:
            return sum(
                abs(slider.values.index(update[name]) - slider.values.index(state[name]))
                for name, slider in self.sliders.items()
                if name in update
            )

        return [state | update for update in sorted(updates, key=count_steps)]

    def find_valid_state(self, state: State, fixed_names: Collection[str]) -> State:
        """Return the nearest valid state that keeps the sliders in `fixed_names` unchanged.

        It changes the fewest sliders, by the fewest steps, and prefers to change the last ones.
        """
        inputs = self.select_inputs(check_link, state)
        free_names = [name for name in reversed(inputs) if name not in fixed_names]
        for change_count in range(len(free_names) + 1):
            updates = chain(*map(self.iter_states, combinations(free_names, change_count)))
            for candidate in self._sort_by_distance(state, updates):
                if not self.get_validation_error(candidate):
                    return candidate
        raise ValueError(self.get_validation_error(state))

    def with_live_ranges(self) -> Explorer:
        """Return a copy with the sliders and ranges that a live kernel allows."""
        sliders = {
            name: replace(slider, values=slider.live_values or slider.values)
            for name, slider in (self.sliders | self.live_sliders).items()
        }
        return replace(self, sliders=sliders, max_eta=None, rel_error=REL_ERROR)

    def with_scheme(self, scheme: Any) -> Explorer:
        """Return a copy whose initial state has `scheme`.

        Each parameter of `create_scheme` takes the scheme's attribute of that name, except that
        ``fixed_scheme`` takes the scheme itself, and ``name`` its key in `NINE_BIT_SCHEMES`.
        """
        if type(scheme) not in self.scheme_types:
            type_names = " or ".join(scheme_type.__name__ for scheme_type in self.scheme_types)
            raise ValueError(
                f"scheme must be {type_names or None} for this explorer, got {format_value(scheme)}"
            )
        names = _get_parameter_names(self.create_scheme)
        has_arrays = any(isinstance(value, np.ndarray) for value in get_arguments(scheme).values())
        if has_arrays and "fixed_scheme" not in names:
            raise ValueError(
                "scheme must have a named constellation and the default patterns, since the "
                f"sliders of this explorer change its size, got {scheme!r}"
            )
        values = {name: getattr(scheme, name, scheme) for name in names}
        if "name" in names and scheme not in NINE_BIT_SCHEMES.values():
            values["name"] = CUSTOM_SCHEME_NAME
        sliders = {
            name: slider.with_initial_value(values[name]) if name in values else slider
            for name, slider in self.sliders.items()
        }
        explorer = replace(
            self,
            sliders=sliders,
            create_scheme=partial(self.create_scheme, **values),
            max_eta=self.max_eta and max(self.max_eta, scheme.eta),
        )
        if "m" in sliders and "constellation" not in sliders and scheme.constellation != "qam":
            sliders["m"] = explorer._restrict_slider("m", explorer.initial_state)
        return explorer

    def with_channel(self, channel: Channel) -> Explorer:
        """Return a copy that is adapted to `channel`. The default `Room` changes nothing."""
        arguments = get_arguments(channel)
        if self.requires_room and not isinstance(channel, Room):
            raise ValueError(f"channel must be a Room for this explorer, got {channel!r}")
        if self.requires_statistics and channel.is_drawn:
            raise ValueError(
                f"channel must have known statistics for this explorer, got {channel!r}, which "
                "supports only Monte Carlo simulation; use Room, Rayleigh, Rician or Measured"
            )
        if isinstance(channel, Room) and channel.ue:
            arguments["x"] = channel.ue[0] * PAPER_ROOM_SIZE / channel.d_x
            arguments["y"] = channel.ue[1] * PAPER_ROOM_SIZE / channel.d_y
        sliders = {}
        for name, slider in self.sliders.items():
            value = arguments.get(name)
            if value is not None:
                sliders[name] = slider.with_initial_value(value)
            elif name in arguments or name not in _ROOM_ARGUMENTS:
                sliders[name] = slider
        if channel.is_drawn:  # there is no union bound
            sliders.pop("bound", None)
        return replace(self, sliders=sliders, channel=channel)._restrict_sliders()._shift_snrs()

    def _restrict_slider(self, name: str, state: State) -> Slider:
        """Return the slider `name` with only the values that are valid in `state`."""
        slider = self.sliders[name]
        values = [
            value for value in slider.values if not self.get_validation_error(state | {name: value})
        ]
        return replace(slider, values=values)

    def _restrict_sliders(self) -> Explorer:
        """Return a copy without the sizes, spacings and antenna counts that the channel rejects."""
        array_names = [name for name in self.sliders if name.endswith(("n_wg", "n_p", "spacing"))]
        valid_arrays = [
            state
            for state in self._sort_by_distance(self.initial_state, self.iter_states(array_names))
            if not self.get_validation_error(State(state, a_wg=1, a_p=1))
        ]
        if not valid_arrays:
            reason = self.get_validation_error(self.initial_state)
            raise ValueError(f"channel fits no array of this explorer: {reason}")
        initial_state = self.find_valid_state(valid_arrays[0], array_names)
        sliders = {}
        for name, slider in self.sliders.items():
            values = slider.values
            if name in array_names:
                values = sorted({state[name] for state in valid_arrays})
            elif _ARRAY_SIZES.get(name) in array_names:
                max_size = max(state[_ARRAY_SIZES[name]] for state in valid_arrays)
                values = [value for value in values if value <= max_size]
            elif name in _ROOM_ARGUMENTS:
                values = self._restrict_slider(name, initial_state).values
                if len(values) <= 1:  # a matrix among the channel's arguments fixes the value
                    continue
            sliders[name] = Slider(slider.label, values, initial_state[name])
        return replace(self, sliders=sliders)

    def _shift_snrs(self) -> Explorer:
        """Return a copy whose SNRs compensate for the channel's gain relative to `Room()`."""
        scheme = self._call(self.create_scheme, self.initial_state)
        loss_db = Room().mean_gain_db(scheme) - self.channel.mean_gain_db(scheme)
        shift_db = _SNR_SHIFT_STEP_DB * round(loss_db / _SNR_SHIFT_STEP_DB)
        sliders = dict(self.sliders)
        if "snr_db" in sliders:
            slider = sliders["snr_db"]
            values = [value + shift_db for value in slider.values]
            sliders["snr_db"] = Slider(slider.label, values, slider.initial_value + shift_db)
        sweep = range(self.sweep.start + shift_db, self.sweep.stop + shift_db, self.sweep.step)
        return replace(self, sliders=sliders, sweep=sweep)


@cache
def _get_parameter_names(function: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)


def read_asset(name: str, package: str = __package__) -> str:
    """Return the text of a data file in `package`."""
    return resources.files(package).joinpath(name).read_text(encoding="utf-8")


def read_plotly() -> str:
    """Return the source of plotly.js."""
    return read_asset("package_data/plotly.min.js", "plotly")


def build_script(front_end: str) -> str:
    """Concatenate plotly.js, the renderer, and the script `front_end` that binds the sliders."""
    return "\n".join([read_plotly(), read_asset("paint.js"), read_asset(front_end)])
