import functools
import inspect
import json
import re

import pytest

import pass_sm as ps
from pass_sm import explorers, paper, plain, plots

from ..helpers import ROOT

API_PAGE = (ROOT / "book/api.md").read_text("utf-8")
PUBLIC_OBJECTS = {
    f"{module.__name__}.{name}".removeprefix("pass_sm."): getattr(module, name)
    for module in (ps, explorers, paper, plots)
    for name in module.__all__
    if name != "__version__"
}
PUBLIC_FUNCTION_NAMES = [
    name for name, value in PUBLIC_OBJECTS.items() if inspect.isfunction(value)
]


def test_summary_table_lists_exactly_the_public_names():
    plain_names = {
        f"plain.{name}"
        for name, function in inspect.getmembers(plain, inspect.isfunction)
        if function.__module__ == plain.__name__ and not name.startswith("_")
    }
    listed_names = re.findall(r"^   ~?([\w.]+)$", API_PAGE, re.M)
    # Constants are listed under the submodule that defines them.
    listed_names = [re.sub(r"\.\w+\.", ".", name) for name in listed_names]
    assert sorted(listed_names) == sorted({*PUBLIC_OBJECTS, *plain_names})


def test_publication_recipe_uses_only_public_names():
    cells = json.loads((ROOT / "book/10-own-schemes.ipynb").read_bytes())["cells"]
    source = "\n".join("".join(cell["source"]) for cell in cells)
    recipe = source.partition("## Recipe")[2].partition("\n## ")[0]
    names = re.findall(r"\b(?:ps|plots|paper|fmt)\.\w+", recipe)
    assert names
    assert {name.removeprefix("ps.") for name in names} <= PUBLIC_OBJECTS.keys()


def test_docstring_summary_is_not_truncated_by_abbreviation():
    for name, value in PUBLIC_OBJECTS.items():
        assert not re.match(r"[^.]*\b(Fig|Eq|e\.g|i\.e)\. ", value.__doc__ or ""), name


def test_api_page_has_entry_for_each_top_level_name():
    entries = re.findall(r"auto(?:class|function):: pass_sm\.(\w+)(?:\(\))?$", API_PAGE, re.M)
    assert sorted(entries) == sorted(name for name in PUBLIC_OBJECTS if "." not in name)


@pytest.mark.parametrize("name", PUBLIC_FUNCTION_NAMES)
def test_function_docstring_documents_return_value(name):
    function = PUBLIC_OBJECTS[name]
    assert ("Returns:" in function.__doc__) == (function.__annotations__["return"] is not None)


def test_property_summary_has_no_colon():
    """Napoleon would parse the text before a colon as the property's type."""
    for name, value in PUBLIC_OBJECTS.items():
        for member_name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            if isinstance(member, property | functools.cached_property) and member_name[0] != "_":
                assert ":" not in (member.__doc__ or "").partition("\n")[0], f"{name}.{member_name}"
