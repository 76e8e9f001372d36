"""Test the built book (from file://) and live notebooks in Chromium."""

import io
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import pass_sm as ps
from pass_sm.codebook.base import MAX_ETA
from pass_sm.explorers import static, views
from pass_sm.explorers.catalogue import EXPLORERS
from pass_sm.explorers.explorer import Explorer, Slider, build_script, read_asset

from ..helpers import ROOT
from .pages import (
    HTML_DIRECTORY,
    SOURCES,
    get_built_page,
    list_explorers,
    load_built_explorers,
    skip_or_fail,
)

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)  # on a busy machine, a page with Plotly takes 15 s to load

BROWSER_NAMES = "chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"
BROWSER_FLAGS = ["--disable-quic", "--disable-gpu", "--disable-software-rasterizer"]
VIEWPORTS = {"width": 1366, "height": 768}, {"width": 390, "height": 844}
CONSTRAINED_EXPLORERS = "1d-gsm", "2d-gsm", "constellations"
MIN_CONTRAST = 3  # the WCAG ratio for graphics
RUN_ALL = "jupyterapp.commands.execute('notebook:run-all-cells')"
# Returns a string that changes with an explorer's notices and with the paths of its plots.
GET_SNAPSHOT = """root => [...root.querySelectorAll('.notice .summary, .plot .cartesianlayer path')]
    .map(e => [e.textContent, e.getAttribute('d'), e.getAttribute('transform'), e.style.opacity])
    .join()"""
# Scrolls an explorer to just below the `header` element, and counts its obscured elements.
COUNT_OBSCURED = """(root, header) => {
    root.style.scrollMarginTop = `${document.querySelector(header)?.offsetHeight ?? 0}px`;
    document.documentElement.style.scrollPaddingTop = 0;
    root.scrollIntoView({block: 'start', behavior: 'instant'});
    return [...root.querySelectorAll('.sliders > *, .bits input, .plot')].filter(element => {
        const {left, right, top, bottom} = element.getBoundingClientRect();
        return [[left + 9, top + 3], [right - 9, bottom - 3]]
            .some(corner => !root.contains(document.elementFromPoint(...corner)));
    }).length;
}"""


@pytest.fixture(scope="module")
def browser():
    names = os.environ.get("CHROMIUM"), *BROWSER_NAMES
    path = next(filter(None, (shutil.which(name) for name in names if name)), None)
    if not path:
        skip_or_fail("the browser tests need Chromium on the PATH, or in CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)


def open_page(browser, allowed_prefix):
    """Return a page that loads only URLs with `allowed_prefix`, and a list of its errors."""
    page = browser.new_page(viewport=VIEWPORTS[0], reduced_motion="reduce")
    errors = []

    def block_request(route):
        errors.append(f"request to {route.request.url}")
        route.abort()

    def record_console_error(message):
        if message.type == "error":
            errors.append(message.text)

    page.route(re.compile(f"^(?!{re.escape(allowed_prefix)}|data:|blob:)"), block_request)
    page.on("console", record_console_error)
    page.on("pageerror", lambda error: errors.append(str(error)))
    return page, errors


def assert_fits_viewports(page, explorer, header=".bd-header-article"):
    for viewport in VIEWPORTS:
        page.set_viewport_size(viewport)
        for _ in range(600):  # on a busy machine, the layout may take many seconds to finish
            obscured_count = explorer.evaluate(COUNT_OBSCURED, header)
            if not obscured_count:
                break
            page.wait_for_timeout(100)
        assert not obscured_count, viewport


def assert_dark(element):
    brightness = plt.imread(io.BytesIO(element.screenshot()))[..., :3].min(axis=2)
    assert np.mean(brightness > 0.8) < 0.25 and brightness.max() > 0.5


def test_book_shows_every_explorer_except_design():
    names = {name for source in SOURCES for name in list_explorers(source)}
    assert names == EXPLORERS.keys() - {"design"}


@pytest.mark.parametrize("source", [*filter(list_explorers, SOURCES)], ids=lambda path: path.stem)
def test_payload_has_plots_for_every_valid_state(source):
    for name in list_explorers(source):
        payload = load_built_explorers()[name]
        states = payload["states"]
        parts = payload["parts"]
        for state, item in zip(product(*payload["readouts"].values()), states, strict=True):
            if "to" in item:
                assert name in CONSTRAINED_EXPLORERS, state
                assert all(isinstance(states[index], list) for index in item["to"]), state
                continue
            for view in (parts[index] for index in item):
                if view.get("notice"):
                    eta = sum(width for _, width in parts[item[0]]["mapping"]["fields"])
                    assert eta > EXPLORERS[name].max_eta, state
                    assert "ps.simulate(" in "".join(view["code"]) or eta > MAX_ETA, state
                    continue
                assert view["text"] and view["figures"], state
                assert not re.search(r"needs (over|under) \d+ dB|outside the|unknown", view["text"])
                stderrs = re.findall(r"± ([\d.]+) dB", view["text"])
                assert all(float(stderr) <= 2 for stderr in stderrs), state
                compile("\n".join(view["code"]), name, "exec")
                for figure in view["figures"]:
                    assert any(parts[trace]["y"] for trace in figure["data"]), state


@pytest.fixture(scope="module")
def shared_page(browser):
    """One page for all the chapters, so that MathJax and Plotly are compiled once."""
    page, errors = open_page(browser, "file://")
    yield page, errors
    page.close()


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)
def test_page_renders_without_errors(shared_page, source):
    page, errors = shared_page
    errors.clear()
    page.set_viewport_size(VIEWPORTS[0])
    page.goto(get_built_page(source.stem).as_uri())
    formula_count = page.locator("article .math").count()
    expect(page.locator("article .math mjx-container")).to_have_count(formula_count)
    assert formula_count or source.stem in ("api", "bibliography", "install", "matlab")
    assert page.locator("mjx-merror").count() == 0
    prose = "".join(page.locator("article :is(p, td, th, li)").all_inner_texts())
    inline_code = "".join(page.locator("article p > code").all_inner_texts())
    assert prose.count("$") == inline_code.count("$")
    assert "<Figure" not in page.locator("article.bd-article").inner_text()

    page.evaluate("document.documentElement.dataset.theme = 'dark'")
    for selector in ("img", ".text_html"):
        for output in page.locator(f".cell_output {selector}:visible").all()[:2]:
            assert_dark(output)

    explorers = page.locator(".pass-sm").all()
    assert len(explorers) == len(list_explorers(source))
    for explorer in explorers:
        expect(explorer.locator(".plot .main-svg").first).to_be_visible()
        for slider in explorer.locator("input[type=range]").all():
            snapshot = explorer.evaluate(GET_SNAPSHOT)
            initial_value = slider.input_value()
            is_at_maximum = initial_value == slider.get_attribute("max")
            slider.press("ArrowLeft" if is_at_maximum else "ArrowRight")
            assert explorer.evaluate(GET_SNAPSHOT) not in (snapshot, ""), slider.get_attribute(
                "name"
            )
            slider.fill(initial_value)
        for checkbox in explorer.locator("input[type=checkbox]").all():
            checkbox.check()
            expect(explorer.locator(".legend")).to_contain_text("Union bound")
        assert_fits_viewports(page, explorer)

    page.set_viewport_size({"width": 375, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
    get_distortion = "img => img.width / img.height / (img.naturalWidth / img.naturalHeight)"
    for image in page.locator(".cell_output img:visible").all():
        assert image.evaluate(get_distortion) == pytest.approx(1, abs=0.05)
    assert not errors


def test_static_explorer_selects_pins_and_copies_state(browser):
    page, errors = open_page(browser, "file://")
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(get_built_page("05-2d-gsm").as_uri())
    summary = page.locator(".summary").first
    plot = page.locator(".plot.main")
    initial_ber = plot.evaluate("p => p.data[0].y")
    page.get_by_text("Pin curve").click()
    for name, position in {"n_p": 1, "a_p": 1}.items():
        page.locator(f"input[name={name}]").fill(str(position))
    expect(summary).to_contain_text("2D-GSM (4, 4, 2, 2, 4): η = 6")
    expect(page.locator(".summary b").last).to_contain_text("pinned")
    page.locator("input.word").fill(str(0b01_11_00))
    expect(page.locator(".field b")).to_have_text(["01", "11", "00"])

    page.get_by_text("Copy Python").click()
    expect(page.locator(".pass-sm .copy")).to_contain_text("Copied")
    namespace = {}
    exec(page.evaluate("navigator.clipboard.readText()"), namespace)
    plt.close("all")
    pinned_ber, current_ber = plot.evaluate("p => p.data.slice(0, 2).map(trace => trace.y)")
    (curve,) = namespace["curves"].values()
    assert pinned_ber == initial_ber != current_ber
    assert np.flatnonzero(namespace["x"]).tolist() == [1, 2, 9, 10]
    assert current_ber == pytest.approx(curve.ber[~curve.upper_limit], rel=1e-3, abs=0)
    page.get_by_text("Unpin").click()
    assert plot.evaluate("p => p.data[0].y") == current_ber

    page.locator("input[name=n_wg]").fill("0")  # n_wg = 1 is invalid with a_wg = 2
    expect(summary).to_contain_text("GSM (1, 4, 1, 2, 4): η = 4")
    expect(page.locator("input[name=a_wg] + output")).to_have_text("1")
    expect(page.locator(".adjustments")).to_contain_text("A_wg had to move from 2 to 1")
    page.close()
    assert not errors


def test_page_downloads_notebook_and_follows_section_link(browser):
    page, errors = open_page(browser, "file://")
    page.goto(get_built_page("17-which-scheme").as_uri())
    page.locator(".dropdown-download-buttons > button").click()
    with page.expect_download() as download_info:
        page.locator(".btn-download-source-button").click()
    assert download_info.value.suggested_filename == "17-which-scheme.ipynb"
    assert (
        download_info.value.path().read_bytes()
        == (ROOT / "book/17-which-scheme.ipynb").read_bytes()
    )
    page.get_by_role("link", name="two amplifiers").click()
    expect(page.get_by_role("heading", name="What the transmitter needs")).to_be_in_viewport()
    page.close()
    assert not errors


def test_search_finds_paper_tables_and_figures(browser):
    page, _ = open_page(browser, "file://")
    for query, chapter in ("Table II", "06-detection"), ("Fig. 3", "09-reproduction"):
        page.goto(f"{(HTML_DIRECTORY.parent / 'search.html').as_uri()}?q={query}")
        expect(page.locator(f"#search-results a[href*='{chapter}']").first).to_be_visible()
    page.close()


def open_static_explorer(browser, explorer):
    """Return a page that contains only the static form of `explorer`, and its errors."""
    page, errors = open_page(browser, "about:")
    page.set_content(f"<style>{read_asset('explorer.css')}</style>{static.render_html(explorer)}")
    page.add_script_tag(content=build_script("static.js"))
    page.evaluate("document.dispatchEvent(new Event('DOMContentLoaded'))")
    return page, errors


def test_static_explorer_keeps_omitted_state_and_reports_adjustment(browser):
    explorer = replace(EXPLORERS["1d-gsm"], max_eta=1)
    page, errors = open_static_explorer(browser, explorer)
    outputs = page.locator(".sliders output")
    page.locator("input[name=a_p]").fill("3")
    expect(outputs).to_have_text(["16", "4", "4"])
    expect(page.locator(".adjustments")).to_be_empty()
    expect(page.locator(".notice")).to_contain_text("does not hold this setting")
    page.get_by_role("button", name="Copy Python").click()
    expect(page.locator(".code")).to_contain_text(f"ps.simulate(ps.{ps.GSM(1, 16, 1, 4, 4)!r}")

    for position in "2", "0", "1":  # one drag
        page.locator("input[name=n_p]").fill(position)
    expect(outputs).to_have_text(["4", "2", "4"])
    expect(page.locator(".adjustments")).to_contain_text("A_p had to move from 4 to 2")
    page.locator("input[name=m]").fill("2")
    expect(page.locator(".adjustments")).to_be_empty()
    page.close()
    assert not errors


def test_pinned_curve_has_contrast_in_dark_theme(browser):
    sliders = {"m": Slider("M", (4, 64), 4), "n_p": Slider("N_p", [2], 2)}
    explorer = replace(EXPLORERS["1d-qsm"], sliders=sliders, panels=[views.show_scheme_ber])
    page, _ = open_static_explorer(browser, explorer)
    page.add_style_tag(content="html { background: #121212 }")
    page.evaluate("document.documentElement.dataset.theme = 'dark'")
    page.get_by_text("Pin curve").click()
    page.locator("input[name=m]").fill("1")
    page.add_style_tag(content=".trace ~ .trace, .legend, .gridlayer, text { display: none }")
    rgb = plt.imread(io.BytesIO(page.locator(".plot").screenshot()))[..., :3]
    luminance = rgb**2.2 @ [0.2126, 0.7152, 0.0722]
    contrast = (luminance + 0.05) / (np.median(luminance) + 0.05)
    is_coloured = np.ptp(rgb, axis=2) > 0.1
    assert np.count_nonzero(contrast[is_coloured] > MIN_CONTRAST) > 500
    page.close()


def test_floor_plan_contains_ue_label(browser):
    sliders = {name: Slider(name, (0, 20), 0) for name in "xy"}
    explorer = replace(EXPLORERS["room"], sliders=sliders, panels=[views.show_room_gains])
    page, _ = open_static_explorer(browser, explorer)
    for position in "0", "1":
        page.locator("input[name=y]").fill(position)
        plot = page.locator(".plot").first.bounding_box()
        label = page.locator(".textpoint").bounding_box()
        assert plot["y"] <= label["y"] <= plot["y"] + plot["height"] - label["height"]
    page.close()


def test_renderer_displays_drawing_error(browser):
    page, _ = open_static_explorer(
        browser, Explorer({}, lambda: ps.SM(1, 2, 2), (views.show_mapping,))
    )
    page.evaluate("() => { Plotly.react = () => { throw new Error('no room'); }; }")
    page.locator(".bit").first.click()
    expect(page.get_by_role("alert")).to_have_text("This explorer could not be drawn: no room")
    page.close()


@pytest.mark.parametrize(
    "scheme",
    [ps.SM(4, 8, 1), ps.GSM(5, 7, 2, 3, 8), ps.GSM(16, 64, 8, 32, 256), ps.QSM(16, 64, 4096)],
    ids=repr,
)
def test_renderer_clicked_bits_match_modulate(browser, scheme):
    page, errors = open_static_explorer(
        browser, Explorer({}, lambda: scheme, (views.show_mapping,), max_eta=None)
    )
    bits = np.zeros(scheme.eta, int)
    for bit_index in [0, *np.random.default_rng(0).integers(scheme.eta, size=6).tolist()]:
        page.locator(".bit").nth(bit_index).dispatch_event("click")
        bits[bit_index] ^= 1
        (pinches, waveguides), ((real,), (imaginary,)) = page.locator(".plot").evaluate_all(
            "plots => plots.map(({data}) => [data.at(-1).x, data.at(-1).y])"
        )
        x = scheme.modulate(bits)
        assert (np.array(waveguides) * scheme.n_p + pinches).tolist() == np.flatnonzero(x).tolist()
        symbol = x.sum() / getattr(scheme, "n_a", 1) ** 0.5
        assert symbol == pytest.approx(real + 1j * imaginary, 1e-3)
    assert page.locator(".bit").all_inner_texts() == [*map(str, bits)]
    page.close()
    assert not errors


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The server info of a JupyterLab on loopback, configured as in `make lab`."""
    tmp_path = tmp_path_factory.mktemp("lab")
    notebook = json.loads((ROOT / "book/05-2d-gsm.ipynb").read_bytes())
    explorer_cell = next(
        cell for cell in notebook["cells"] if "explorers.show" in "".join(cell["source"])
    )
    notebook["cells"].append(
        explorer_cell | {"id": "tallest", "source": 'explorers.show("received")'}
    )
    (tmp_path / "chapter.ipynb").write_text(json.dumps(notebook))
    code = "from pass_sm import explorers\nexplorers.show('1d-qsm')\nexplorers.show('2d-qsm')"
    (tmp_path / "two.ipynb").write_text(
        json.dumps(notebook | {"cells": [explorer_cell | {"source": code}]})
    )
    sources = (
        "from pass_sm import explorers\nexplorers.show('1d-qsm')",
        "import time; time.sleep(8)",
    )
    cells = [
        explorer_cell | {"id": f"c{index}", "source": source}
        for index, source in enumerate(sources)
    ]
    link = "[the section](chapter.ipynb#What-the-transmitter-needs)"
    cells.insert(0, {"cell_type": "markdown", "id": "link", "metadata": {}, "source": link})
    (tmp_path / "busy.ipynb").write_text(json.dumps(notebook | {"cells": cells}))
    directory_names = "CONFIG_DIR", "DATA_DIR", "RUNTIME_DIR"
    env = os.environ | {f"JUPYTER_{name}": str(tmp_path / name) for name in directory_names}
    env["PATH"] = os.path.dirname(sys.executable) + os.pathsep + env["PATH"]
    options = [
        "--config=book/_ext/lab.json",
        f"--ServerApp.root_dir={tmp_path}",
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        f"--IdentityProvider.token={secrets.token_hex()}",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=ROOT, env=env
    ) as server:
        try:
            for _ in range(3000):
                time.sleep(0.1)
                if list((tmp_path / "RUNTIME_DIR").glob("jpserver-*-open.html")):
                    break
            yield json.loads(next((tmp_path / "RUNTIME_DIR").glob("jpserver-*.json")).read_text())
        finally:
            server.terminate()


def open_notebook(browser, lab, name):
    page, errors = open_page(browser, lab["url"])
    page.set_default_timeout(180_000)
    page.goto(f"{lab['url']}lab/workspaces/{name}/tree/{name}.ipynb?token={lab['token']}")
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus === 'idle'"
    )
    page.evaluate("jupyterapp.shell.collapseLeft()")  # the file browser fills a phone's width
    page.add_style_tag(content=".Toastify { display: none }")  # the news prompt covers the page
    return page, errors


# Counts the loaded modules over 1 MB, and delays every module past anywidget's 2 s timeout.
DELAY_MODULES = """() => {
    window.largeModuleCount = 0;
    const createUrl = URL.createObjectURL;
    URL.createObjectURL = (blob) => {
        if (blob.size > 1e6) window.largeModuleCount++;
        else if (blob.type !== 'text/javascript') return createUrl(blob);
        const delay = 'await new Promise((resolve) => setTimeout(resolve, 2500));';
        return createUrl(new Blob([delay, blob], {type: blob.type}));
    };
}"""


def test_live_sliders_work_with_slow_module_loading(browser, lab):
    page, _ = open_notebook(browser, lab, "two")
    page.evaluate(DELAY_MODULES)
    page.evaluate(RUN_ALL)
    for index, label in enumerate(["1D-QSM (2, 16, 4)", "2D-QSM (8, 4, 4)"]):
        explorer = page.locator(".pass-sm").nth(index)
        explorer.locator(".plot.main .main-svg").first.wait_for(state="attached")
        explorer.locator(".noUi-handle").first.press("ArrowRight")
        expect(explorer).to_contain_text(label, timeout=180_000)
    assert page.evaluate("largeModuleCount") == 1
    page.close()


def test_jupyterlab_runs_live_chapter(browser, lab):
    page, errors = open_notebook(browser, lab, "chapter")
    page.evaluate(RUN_ALL)
    page.locator(".pass-sm .plot.tile .main-svg").first.wait_for(state="attached")
    expect(page.locator(".jp-InputPrompt", has_text="[*]")).to_have_count(0, timeout=180_000)
    explorer, tallest = page.locator(".pass-sm").all()
    for locator in (tallest, explorer):
        assert_fits_viewports(page, locator, header="none")
    page.set_viewport_size(VIEWPORTS[0])

    mapping, ber = explorer.locator(".panel").all()
    mapping_snapshot = mapping.evaluate(GET_SNAPSHOT)
    ber_snapshot = ber.evaluate(GET_SNAPSHOT)
    explorer.locator(".noUi-handle").first.press("ArrowRight")
    expect(mapping).to_contain_text("2D-GSM (5, 8, 2, 3, 4): η = 10")
    explorer.locator("input[type=checkbox]").check()
    expect(ber.locator(".summary")).to_contain_text("Union bound")
    assert mapping.evaluate(GET_SNAPSHOT) != mapping_snapshot
    assert ber.evaluate(GET_SNAPSHOT) != ber_snapshot
    mapping.locator(".bit").last.click()
    expect(mapping.locator(".field b").last).to_have_text("01")
    explorer.locator(".noUi-handle").first.press("Home")  # n_wg = 1 is invalid with a_wg = 2
    expect(explorer.locator(".adjustments")).to_contain_text("A_wg had to move from 2 to 1")

    page.evaluate(
        "jupyterapp.commands.execute('apputils:change-theme', {theme: 'JupyterLab Dark'})"
    )
    page.locator("body[data-jp-theme-light=false]").wait_for(state="attached")
    page.locator("#jupyterlab-splash").wait_for(state="detached")
    assert_dark(explorer)
    assert_dark(page.locator(".jp-RenderedImage img").first)
    stderr = page.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_inner_texts()
    assert not stderr
    page.close()
    assert not [error for error in errors if error.startswith("request to")]


def test_jupyterlab_handles_busy_kernel_restart_and_section_link(browser, lab):
    page, _ = open_notebook(browser, lab, "busy")
    page.evaluate(f"void {RUN_ALL}")
    explorer = page.locator(".pass-sm")
    placeholder = page.get_by_text("To start the explorer, choose Run → Run All Cells")
    explorer.locator(".plot.main .main-svg").first.wait_for(state="attached")
    expect(placeholder).to_be_hidden()
    page.evaluate("void jupyterapp.commands.execute('notebook:run-cell')")  # reruns the sleep
    explorer.locator(".noUi-handle").first.press("ArrowRight")
    expect(explorer).to_contain_text(re.compile("Waiting for the kernel.*Run All Cells"))
    expect(explorer).to_contain_text("1D-QSM (2, 16, 4)")

    page.evaluate("jupyterapp.commands.execute('docmanager:save')")
    page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    page.reload()
    expect(placeholder).to_be_visible()

    page.get_by_role("link", name="the section").click()
    heading = page.get_by_role("heading", name="What the transmitter needs")
    expect(heading).to_be_in_viewport()
    page.close()
