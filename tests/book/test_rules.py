"""The wording and the cells of chapter 17's rules. The chapter's checks run their contests."""

import dataclasses
import itertools
import re

import nbformat
import pytest

from ..helpers import ROOT

DEFINITION_MARKERS = "# Imports", "Cell = collections.namedtuple", "class Rule:"


def read_sources(chapter):
    notebook = nbformat.read(ROOT / "book" / f"{chapter}.ipynb", as_version=4)
    return [cell.source for cell in notebook.cells]


@pytest.fixture(scope="module")
def rules():
    namespace = {"__name__": "__main__"}
    for source in read_sources("17-which-scheme"):
        if any(marker in source for marker in DEFINITION_MARKERS):
            exec(re.sub(r"(?m)^%.*", "", source), namespace)
    return namespace["rules"]


def test_intro_and_readme_quote_every_rule_with_its_range(rules):
    expected = [rule.format_statement() for rule in rules]
    for page in "\n".join(read_sources("intro")), (ROOT / "README.md").read_text("utf-8"):
        section = page.partition("Its rules are:")[2].partition("\n## ")[0]
        assert re.findall(r"(?m)^- (.*)$", section) == expected


@pytest.mark.parametrize("seed", range(5))
def test_list_cells_covers_corners_and_odd_rate_within_range(rules, seed):
    for rule in rules:
        ranges = rule.eta, rule.k_db, rule.n_r
        points = {cell[:4] for cell in rule.list_cells(seed)}
        corners = set(itertools.product(*ranges, rule.knows))
        assert corners < points
        for *values, knows in points:
            assert knows in rule.knows
            assert all(low <= v <= high for v, (low, high) in zip(values, ranges, strict=True))
        if rule.eta[0] < rule.eta[1]:
            assert any(eta % 2 for eta, *_ in points - corners)


@pytest.mark.parametrize(
    ("change", "expected_text"),
    [
        ({"eta": (3, 9)}, "3 to 9 bits"),
        ({"k_db": (-10, 2)}, "K = −10 to 2 dB"),
        ({"n_r": (1, 1)}, " 1 antenna,"),
        ({"knows": ("nothing", "nearest")}, "knows nothing or the nearest pinches."),
        ({"criterion": "coded"}, ", coded,"),
    ],
)
def test_changed_range_changes_statement_and_cells(rules, change, expected_text):
    changed_rule = dataclasses.replace(rules[0], **change)
    assert expected_text in changed_rule.format_statement()
    assert changed_rule.list_cells(0) != rules[0].list_cells(0)
