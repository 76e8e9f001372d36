"""Run each chapter with an edited setting, and with its variables overwritten at each exercise."""

import math
import re

import pytest

from pass_sm import Estimate, PrecisionWarning, formatting

from . import reader

# The text states the direction of a gain or a cost, so its number must not be negative.
NEGATIVE_GAIN = re.compile(
    r"\b(saves?|costs?|gains?|loses?|by)\s+(about\s+|only\s+)?[-−]\d"
    r"|(?<![\w.])[-−][\d.]+(\s±\s[\d.]+)?\s+dB\s+(ahead|behind|more|less|better|worse)"
)
NON_FINITE_NUMBER = re.compile(r"(?<![=\w\"'])(nan|inf)\b", re.I)
UNREACHED = Estimate(math.inf, math.inf)
LOST_RESULT_PHRASES = (
    formatting.format_db(UNREACHED),
    formatting.format_change(UNREACHED, UNREACHED),
)


def has_invalid_number(text):
    return bool(NEGATIVE_GAIN.search(text) or NON_FINITE_NUMBER.search(text))


@pytest.mark.slow
@pytest.mark.parametrize("chapter", sorted(path.stem for path in reader.BOOK.glob("*.ipynb")))
def test_edited_chapter_prints_valid_number_for_every_result(chapter):
    edit = reader.read_edit(chapter)
    assert edit, f"book/checks/{chapter}.py needs a non-empty EDIT"
    for output, caught_warnings, _ in reader.run_chapter(chapter, edit):
        assert not has_invalid_number(output), output
        assert not any(phrase in output for phrase in LOST_RESULT_PHRASES), output
        for warning in caught_warnings:
            assert issubclass(warning.category, PrecisionWarning), warning.message


@pytest.mark.parametrize(
    "text", ["it is -6.1 dB behind", "that saves −2 dB", "is −0.3 ± 0.1 dB\nahead", "needs nan dB"]
)
def test_has_invalid_number_detects_negative_gain_and_nan(text):
    assert has_invalid_number(text)
