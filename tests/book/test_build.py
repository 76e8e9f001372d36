"""Test the Sphinx extension that executes notebooks concurrently, on a book of three small ones."""

import re
import shutil
import subprocess
import sys
from unittest import mock

import nbformat
import pytest

from pass_sm.simulation.executor import count_cores

from ..helpers import ROOT
from .test_notebooks import import_extension

# Each notebook appends its name to a log, then waits until `party_count` notebooks have started.
BARRIER_CODE = """import pathlib, time
with open("runs", "a") as run_log:
    run_log.write("{name}")
while len(pathlib.Path("runs").read_text()) < {party_count}:
    time.sleep(0.05)
"""
FINAL_CODE = {"a": "", "b": "import warnings; warnings.warn('low precision')", "c": ""}
CHECKS = {"a": "assert run_log.closed  # check_marker", "b": "", "c": "1 / 0"}
KERNEL_SPEC = {"name": "python3", "display_name": "Python 3", "language": "python"}


@pytest.fixture
def book_root(tmp_path):
    shutil.copytree(ROOT / "book/_ext", tmp_path / "book/_ext")
    (tmp_path / "book/checks").mkdir()
    config = (ROOT / "_config.yml").read_text().replace("timeout: 900", "timeout: 60")
    (tmp_path / "_config.yml").write_text(config)
    toc = "format: jb-book\nroot: book/a\nchapters: [{file: book/b}, {file: book/c}]"
    (tmp_path / "_toc.yml").write_text(toc)
    for name, final_code in FINAL_CODE.items():
        code = BARRIER_CODE.format(name=name, party_count=min(count_cores(), 2)) + final_code
        cells = [nbformat.v4.new_markdown_cell(f"# {name}"), nbformat.v4.new_code_cell(code)]
        notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL_SPEC})
        nbformat.write(notebook, tmp_path / f"book/{name}.ipynb")
        (tmp_path / f"book/checks/{name}.py").write_text(CHECKS[name])
    return tmp_path


@pytest.mark.slow
def test_build_runs_notebooks_concurrently_once_and_fails_on_errors_and_warnings(book_root):
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()"]
    command += ["build", "-W", "--keep-going", book_root]
    build = subprocess.run(command, capture_output=True, text=True)
    assert build.returncode and "ZeroDivisionError" in build.stderr
    assert re.search(r"b\.ipynb.*WARNING: stderr was found", build.stderr), build.stderr
    # Notebook c fails, so MyST-NB runs it a second time for its traceback.
    assert sorted((book_root / "book/runs").read_text()) == [*"abcc"]
    for output_file in ("book/a.html", "_sources/book/a.ipynb"):
        assert "check_marker" not in (book_root / "_build/html" / output_file).read_text()


def test_execute_notebooks_raises_if_warm_up_fails(book_root):
    extension = import_extension("pass_sm_notebooks")
    extension.WARM_UP_SETUP = ""
    extension.WARM_UP_SCRIPTS = "pass", "raise SystemExit(3)"
    extension.single_nb_execution = mock.Mock()
    env = mock.Mock(doc2path=lambda page: book_root / f"book/{page}.ipynb")
    env.mystnb_config.execution_mode = "cache"
    env.mystnb_config.execution_cache_path = book_root / "cache"
    with pytest.raises(subprocess.CalledProcessError, match="exit status 3"):
        extension.execute_notebooks(None, env, ["a", "b"])
