import ast
import importlib.util
import inspect
import json
import os
import re
import shutil
import string
import subprocess
import sys

import nbformat
import pytest
from docutils import core, nodes

from pass_sm.explorers.catalogue import EXPLORERS

from ..helpers import ROOT

NOTEBOOKS = sorted((ROOT / "book").glob("*.ipynb"))
SOLUTION_IMPORT = "from pass_sm.formatting import show_solution"
parametrize_notebooks = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read_cells(path):
    return json.loads(path.read_bytes())["cells"]


def join_sources(*cells):
    return "\n".join("".join(cell["source"]) for cell in cells)


def read_toc_pages():
    return re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())


def import_extension(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / f"book/_ext/{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def find_numbers(*paths):
    """Return the equation numbers and the figure numbers in `paths`, in order."""
    source = join_sources(*(cell for path in paths for cell in read_cells(path)))
    return re.findall(r"\\tag\{(.*?)\}", source), re.findall(r"\*\*Figure (\S+)\.\*\*", source)


@parametrize_notebooks
def test_notebook_has_no_outputs_and_has_separate_checks(path):
    code = [cell for cell in read_cells(path) if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in code), "clear the outputs before you commit"
    assert not re.search(r"^\s*assert ", join_sources(*code), re.M), (
        "move the assert to book/checks"
    )
    assert "\nassert " in (path.parent / "checks" / f"{path.stem}.py").read_text("utf-8")
    assert f"book/{path.stem}\n" in (ROOT / "_toc.yml").read_text()


@parametrize_notebooks
def test_equation_and_figure_numbers_are_consecutive(path):
    prefix = path.stem.partition("-")[0]
    chapter = "0" if prefix == "intro" else prefix.lstrip("0")
    if prefix == "appendix":
        appendices = [page for page in read_toc_pages() if page.startswith("book/appendix")]
        chapter = string.ascii_uppercase[appendices.index(f"book/{path.stem}")]
    for numbers in find_numbers(path):
        assert numbers == [f"{chapter}.{index + 1}" for index in range(len(numbers))]


@parametrize_notebooks
def test_numbered_equation_has_no_backslash_row_break(path):
    for equation in re.findall(r"\$\$(.*?)\$\$", join_sources(*read_cells(path)), re.S):
        assert not ("\\tag" in equation and "\\\\" in equation), "end its rows with \\cr"


def test_equation_and_figure_references_resolve():
    equations, figures = find_numbers(*NOTEBOOKS)
    pages = {path.name: path.read_text("utf-8") for path in (ROOT / "book").glob("*.md")}
    for path in NOTEBOOKS:
        prose = [
            cell
            for cell in read_cells(path)
            if cell["cell_type"] == "markdown" or "fmt." in join_sources(cell)
        ]
        pages[path.name] = join_sources(*prose)
    chapters = "|".join({number.partition(".")[0] for number in equations})
    for name, page in pages.items():
        assert set(re.findall(rf"(?<!\w)\(((?:{chapters})\.\d+)\)", page)) <= set(equations), name
        assert set(re.findall(r"Figure (\w+\.\d+)", page)) <= set(figures), name


@parametrize_notebooks
def test_notebook_cells_follow_jupyterlab_conventions(path):
    notebook_cells = read_cells(path)
    for index, cell in enumerate(notebook_cells):
        if cell["cell_type"] == "markdown":
            assert not re.search(r"\{[a-z:-]+\}`|```\{|^:::", join_sources(cell), re.M), (
                "JupyterLab has no MyST"
            )
            if re.search(r"^\*\*\d+\.\*\*", join_sources(cell), re.M):  # an exercise
                answer, solution = notebook_cells[index + 1 : index + 3]
                assert answer["cell_type"] == "code" and not join_sources(answer)
                import_statement, function = ast.parse(join_sources(solution)).body
                assert ast.unparse(import_statement) == SOLUTION_IMPORT
                assert ast.unparse(function.decorator_list) == "show_solution"
                assert function.name.startswith("_solution_") and "print(" not in join_sources(
                    solution
                )
                assert function.end_lineno - function.lineno < 30, "a solution has at most 30 lines"
        elif {"hide-input", "remove-input", "hide-cell"} & set(cell["metadata"].get("tags", [])):
            assert cell["metadata"].get("jupyter") == {"source_hidden": True}


@parametrize_notebooks
def test_notebook_has_one_visible_setting_and_imports_only_modules(path):
    imports, setting, *other_cells = (
        cell for cell in read_cells(path) if cell["cell_type"] == "code"
    )
    assert setting["metadata"] == {"tags": ["setting"]}
    assert not any("setting" in cell["metadata"].get("tags", []) for cell in other_cells)
    namespace = {}
    exec(re.sub(r"(?m)^%.*", "", join_sources(imports)), {}, namespace)
    assert all(map(inspect.ismodule, namespace.values())), "import modules, and not their names"


@parametrize_notebooks
def test_explorer_receives_scheme_and_ber_of_setting(path):
    _, setting, *other_cells = (cell for cell in read_cells(path) if cell["cell_type"] == "code")
    setting_source = join_sources(setting)
    for call in ast.walk(ast.parse(join_sources(*other_cells))):
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "explorers.show":
            explorer = EXPLORERS[call.args[0].value]
            keywords = {keyword.arg for keyword in call.keywords}
            if any("ber" in inspect.signature(panel).parameters for panel in explorer.panels):
                assert "ber" in keywords
            if explorer.scheme_types and re.search(r"ps\.[GQ]?SM\(|^n_wg", setting_source, re.M):
                assert "scheme" in keywords


def test_section_links_match_jupyterlab_anchors():
    pages = {path.name: join_sources(*read_cells(path)) for path in NOTEBOOKS}
    pages |= {path.name: path.read_text("utf-8") for path in (ROOT / "book").glob("*.md")}
    for name, page in pages.items():
        for target, heading in re.findall(r"\]\(([\w.-]*)#([^)]+)\)", page):
            titles = re.findall(r"^#+ (.*)", pages[target or name], re.M)
            assert heading in [title.replace(" ", "-") for title in titles], name


@pytest.mark.parametrize("relative_path", ["_kernels/simd.py", "explorers/paint.js"])
def test_package_digest_changes_with_source_file(relative_path, tmp_path):
    compute_digest = import_extension("pass_sm_book").compute_package_digest
    package = shutil.copytree(ROOT / "pass_sm", tmp_path / "pass_sm")
    original_digest = compute_digest(package)
    assert original_digest == compute_digest(ROOT / "pass_sm")
    (package / relative_path).write_bytes((package / relative_path).read_bytes() + b"\n")
    assert compute_digest(package) != original_digest


def test_link_mentions_links_only_defined_numbers():
    sentence = (
        "Some (92.6), (0.5), (4.99), Figure 0.99 and Figure x.1, but (4.1) and Figure 2.1 too."
    )
    tree = core.publish_doctree(sentence)
    import_extension("pass_sm_numbers").link_mentions(None, tree)
    assert tree.astext() == sentence
    assert [link["refuri"] for link in tree.findall(nodes.reference)] == [
        "04-2d-qsm.html#equation-4-1",
        "02-sm-gsm.html#figure-2-1",
    ]


def run_pytest(directory, *options, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options]
    env = os.environ | {"PYTEST_ADDOPTS": ""} | environment
    return subprocess.run(command, cwd=directory, env=env, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_nbval_collects_every_notebook_in_toc():
    collected = run_pytest(ROOT, "--collect-only", "--ignore-glob=*.py", "--ignore-glob=*/tests")
    notebooks = {f"{page}.ipynb" for page in read_toc_pages() if not (ROOT / f"{page}.md").exists()}
    assert notebooks and notebooks == set(re.findall(r"^(\S+\.ipynb)::Cell", collected, re.M))


@pytest.mark.slow
def test_nbval_runs_cells_live_in_order_and_marks_them_slow(tmp_path):
    (tmp_path / "book/checks").mkdir(parents=True)
    (tmp_path / "book/checks/chapter.py").write_text("assert not os.name, 'a false claim'")
    for relative_path in ("pyproject.toml", "book/conftest.py"):
        shutil.copy(ROOT / relative_path, tmp_path / relative_path)
    code = "import os", "assert 'PASS_SM_STATIC' not in os.environ", "os.name", "1 / 0"
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, code)])
    nbformat.write(notebook, tmp_path / "book/chapter.ipynb")
    output = run_pytest(tmp_path, "-n", "2", PASS_SM_STATIC="1")
    assert "2 failed, 3 passed" in output and "ZeroDivisionError" in output
    assert "AssertionError: a false claim" in output.replace("\x1b[39m", "")
    assert "5 deselected" in run_pytest(tmp_path, "-m", "not slow")


def test_intro_and_readme_quote_chapter_17_rules():
    code = (
        cell
        for cell in read_cells(ROOT / "book/17-which-scheme.ipynb")
        if cell["cell_type"] == "code"
    )
    tree = ast.parse(re.sub(r"(?m)^%.*", "", join_sources(*code)))
    constants = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    for page in (
        join_sources(*read_cells(ROOT / "book/intro.ipynb")),
        (ROOT / "README.md").read_text("utf-8"),
    ):
        quoted_rules = re.findall(
            r"^- (.*)\.$", page.partition("they include:")[2].split("##")[0], re.M
        )
        assert len(quoted_rules) >= 4 and set(quoted_rules) <= constants
