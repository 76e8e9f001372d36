"""Test the built book's theme, equations and search in Chromium."""

import pytest
from playwright.sync_api import expect

from . import test_browser
from .pages import SOURCES, get_built_page

pytestmark = pytest.mark.slow

browser = test_browser.browser
NARROW_VIEWPORT = {"width": 320, "height": 640}
# Returns the start of each displayed equation that has a symbol outside its box.
LIST_CROPPED_EQUATIONS = """async () => {
    await MathJax.startup.promise;
    await document.fonts.ready;
    document.querySelectorAll('details').forEach(details => details.open = true);
    return [...document.querySelectorAll('article div.math')].filter(equation => {
        const box = equation.getBoundingClientRect();
        return [...equation.querySelectorAll('mjx-c')]
            .map(symbol => symbol.getBoundingClientRect())
            .some(symbol => symbol.left < box.left - 1 || symbol.right > box.right + 1);
    }).map(equation => equation.id || equation.textContent.slice(0, 40));
}"""


@pytest.fixture(scope="module")
def page(browser):
    """One page for all tests, without Plotly, which is slow to load."""
    page, _ = test_browser.open_page(browser, "file://")
    page.route("**/explorers.js*", lambda route: route.abort())
    yield page
    page.close()


@pytest.mark.parametrize("color_scheme", ["dark", "light"])
def test_theme_follows_system(page, color_scheme):
    page.emulate_media(color_scheme=color_scheme)
    page.goto(get_built_page("install").as_uri())
    expect(page.locator("html")).to_have_attribute("data-theme", color_scheme)


@pytest.mark.parametrize(
    "source",
    [source for source in SOURCES if "$$" in source.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_equations_fit_narrow_screen(page, source):
    page.set_viewport_size(NARROW_VIEWPORT)
    page.goto(get_built_page(source.stem).as_uri())
    expect(page.locator("article div.math mjx-c").first).to_be_attached()
    assert page.evaluate(LIST_CROPPED_EQUATIONS) == []


@pytest.mark.parametrize(
    ("query", "chapter"),
    [
        ("Fig. 1", "01-channel"),
        ("Fig. 3", "09-reproduction"),
        ("Table I", "05-2d-gsm"),
        ("table ii", "06-detection"),
    ],
)
def test_search_ranks_exact_heading_first(page, query, chapter):
    search_page = get_built_page(chapter).parents[1] / "search.html"
    page.goto(f"{search_page.as_uri()}?q={query}")
    first_result = page.locator("#search-results li > a").first
    assert first_result.inner_text().lower().endswith(f"> {query.lower()}")
    assert f"{chapter}.html#" in first_result.get_attribute("href")
