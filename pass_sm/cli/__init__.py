"""The ``pass-sm`` command.

`main` parses the command line, runs one of `commands`, and rewrites the library's errors and
warnings in terms of flags. `arguments` parses the values, and `channel` builds the channel.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__
from .arguments import (
    Flags,
    format_flag,
    is_flag,
    is_numeric,
    normalize_name,
    select_flags,
    split_list,
)
from .channel import FILE_FLAGS
from .commands import POWER_PARAMETERS, add_commands, get_input_unit

_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130
_FLAG_ALIASES = {"k": "--k-db", "η": "--eta", "fc": "--frequency", "snrdb": "--snr"}
_COORDINATE_FLAGS = ("--ue", "--ue-area", "--pinches")

# The parts of a library message that are never rewritten.
_VERBATIM_PATTERN = (
    r"\b[A-Z]\w+\((?:[^()]|\([^()]*\))*\)"  # the repr of a scheme or a channel
    r"|\([\w, ]+\)"  # axis names
    r"|(?<!\w)'[^']*'"  # a quoted string
    r"|--[\w-]+"  # a flag
)
_PARAMETER_PATTERN = r"\b(?P<name>[a-z]\w*)(?: ?= ?(?P<value>'[^']*'|\([^()]*\)|[-+\w.]*\w))?"


class _StoreOnce(argparse.Action):
    """Store a flag's value, and reject a second value, where argparse would keep the last."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if self.dest in namespace:
            parser.error(f"{flag} takes one value, and was given more than once")
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """A parser with one-line errors. It omits absent flags, so the library's defaults apply."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        self.register("action", None, _StoreOnce)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|∞)", re.I)  # -10:2:10 is a value

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"^argument (\S+): (?=must)", r"\1 ", message)
        self.exit(_EXIT_BAD_INPUT, f"pass-sm: error: {' '.join(message.split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit with 0, with 2 and one line for bad input, or with 130 after Ctrl-C."""
    parser, command_parsers = _build_parsers()
    command, *tokens = (sys.argv[1:] if argv is None else argv) or [""]
    command = command.lower()
    flag_by_name = {
        action.dest: action.option_strings[-1]
        for action in command_parsers.get(command, parser)._actions
        if action.option_strings
    }
    tokens = _normalize_tokens([command, *tokens] if command else [], flag_by_name)
    flags = vars(parser.parse_args(tokens))

    def show_warning(message: object, *_: object) -> None:
        print("pass-sm: warning:", _rewrite_message(message, flags, flag_by_name), file=sys.stderr)

    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = show_warning  # type: ignore[assignment]
            flags["run"](flags)
    except (ValueError, TypeError) as error:
        parser.error(_rewrite_message(error, flags, flag_by_name))
    except OSError as error:
        parser.error(_format_os_error(error, flags))
    except KeyboardInterrupt:
        hint = "; run the same command to resume" if "results" in flags else ""
        print(f"pass-sm: interrupted{hint}", file=sys.stderr)
        return _EXIT_INTERRUPTED
    return 0


def _build_parsers() -> tuple[_Parser, dict]:
    """Return the top-level parser, and each command's parser by name."""
    parser = _Parser(prog="pass-sm", description="Spatial modulation in pinching-antenna systems.")
    parser.add_argument("--version", action="version", version=f"pass-sm {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="{reproduce,ber,design}")
    add_commands(subparsers)
    return parser, subparsers.choices


def _normalize_tokens(tokens: list[str], flag_by_name: dict[str, str]) -> list[str]:
    """Give each flag its canonical spelling, and join a list of coordinates into one token."""
    spellings = _FLAG_ALIASES | {normalize_name(name): flag for name, flag in flag_by_name.items()}
    result: list[str] = []
    for token in tokens:
        name, equals, value = token.partition("=")
        if is_flag(name) and normalize_name(name) in spellings:
            result.append(spellings[normalize_name(name)] + equals + value)
        elif result and result[-1].partition("=")[0] in _COORDINATE_FLAGS and is_numeric(token):
            result[-1] += (" " if "=" in result[-1] else "=") + token
        else:
            result.append(token)
    return result


def _format_os_error(error: OSError, flags: Flags) -> str:
    """Format `error`, after the flag that named its file if there is one."""
    if not error.filename:
        return str(error)
    message = f"{error.filename}: {error.strerror}"
    for name, path in select_flags(flags, *FILE_FLAGS).items():
        if Path(path).name == Path(error.filename).name:
            return f"{format_flag(name)} {message}"
    return message


def _rewrite_message(message: object, flags: Flags, flag_by_name: dict[str, str]) -> str:
    """Return a library message on one line, with flags instead of parameter names.

    >>> _rewrite_message("m must be 2 for SM(m=4); raise n_p", {}, {"m": "--m", "n_p": "--n-p"})
    '--m must be 2 for SM(m=4); raise --n-p'
    """
    power_flag = format_flag(POWER_PARAMETERS[get_input_unit(flags)])
    replacements = flag_by_name | {"snr_db": power_flag, "union_bound": "--bound", "out": "OUT"}
    text = str(message).replace("use simulate", "leave out --bound")
    text = re.sub(r"Try range\(.*\)", "Raise it, or use --received-snr instead", text)

    def replace_parameter(match: re.Match) -> str:
        name, value = match.groups()
        if name not in replacements:
            return match[0]
        flag = replacements[name]
        if value is None:
            # A word such as m or method is a parameter only in these contexts.
            is_subject = match.start() == 0 or text.startswith(" must", match.end())
            is_object = text.endswith(("raise ", "lower ", "give ", "higher "), 0, match.start())
            return flag if is_subject or is_object or "_" in name else name
        if name == "axes":
            return "--axes " + ",".join(split_list(value)).replace("'", "")
        if value.startswith("("):  # ue=(x, y, azimuth)
            return f"{flag} {' '.join(split_list(value)[:3]).upper()}"
        return flag if value == "True" else f"{flag} {value.strip("'")}"

    path_patterns = [
        rf"(?<![\w-]){re.escape(str(Path(path)))}(?![\w=]| must| needs)"
        for path in select_flags(flags, "results", "out", *FILE_FLAGS).values()
    ]
    pattern = "|".join([*path_patterns, _VERBATIM_PATTERN, _PARAMETER_PATTERN])
    return " ".join(re.sub(pattern, replace_parameter, text).split())
