"""Read the built book."""

import functools
import json
import os
import re

import pytest

from ..helpers import ROOT

HTML_DIRECTORY = ROOT / "_build/html/book"
SOURCES = sorted([*(ROOT / "book").glob("*.ipynb"), *(ROOT / "book").glob("*.md")])


def skip_or_fail(reason):
    """Skip the test, or fail it if PASS_SM_REQUIRE_BROWSER is set."""
    if os.environ.get("PASS_SM_REQUIRE_BROWSER"):
        pytest.fail(reason)
    pytest.skip(reason)


def get_built_page(stem):
    """Return the path of a chapter's HTML file."""
    path = HTML_DIRECTORY / f"{stem}.html"
    if not path.exists():
        skip_or_fail("this test needs the built book: make book")
    return path


def list_explorers(source):
    """Return the names of the explorers that a chapter shows, in order."""
    text = source.read_text(encoding="utf-8")
    return re.findall(r"""(?<!`)explorers\.show\(\\?["']([\w-]+)""", text)


@functools.cache
def load_built_explorers():
    """Return the embedded JSON payload of each explorer, by its name."""
    explorers = {}
    for source in SOURCES:
        page = get_built_page(source.stem).read_text(encoding="utf-8")
        payloads = re.findall(r'<script type="application/json">(\{"readouts".*?)</script>', page)
        explorers.update(zip(list_explorers(source), map(json.loads, payloads), strict=True))
    return explorers
