"""Sphinx extension: execute the notebooks concurrently, into the cache that MyST-NB then reads.

A notebook that fails is not cached, so MyST-NB executes it again and reports the error. Warnings
are outputs, so they are cached too, and fail the build when their page is read. Each notebook
gets its checks as a final cell, which the page omits.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import nbformat
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn, JupyterCacheAbstract
from jupyter_cache.executors.utils import single_nb_execution
from pass_sm.simulation.executor import count_cores
from sphinx.application import Sphinx
from sphinx.util import logging

logger = logging.getLogger(__name__)

MAX_WORKERS = 4
THREAD_COUNT_VARIABLES = "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"
# File name prefixes, in starting order. Slow notebooks go first, to balance the workers.
SLOWEST_NOTEBOOKS = "17", "05", "09", "14", "12", "intro", "appendix-t", "15", "16"
# Concurrent notebooks would each compile the same kernels, so these scripts fill Numba's cache
# first. Kernels that share functions are in one script, since a process compiles those once.
WARM_UP_SETUP = """
import pass_sm as ps
scheme = ps.QSM(2, 2, 4)
"""
WARM_UP_SCRIPTS = (
    """
ps.simulate(scheme, ps.Rayleigh(), [0, 30])
ps.simulate(scheme, ps.Rayleigh(), 0, detector="decoupled")
h = ps.Room().sample(scheme, 1)
ps.detect(scheme, h[..., 0], h)
""",
    """
ps.union_bound(scheme, ps.Room(k_db=40), 110, rel_error=0.5)
y = [[1] * 4]
h = [[[1] * 4] * 4]
ps.llr(scheme, y, h, 1.0)
ps.count_operations(scheme, y, h)
ps.union_bound(scheme, ps.Room(ue=(7, 12, 0), blockage=0.1), 90)
""",
)


def run_warm_up(script: str) -> None:
    """Run `script` in a new process, and raise `CalledProcessError` if it fails."""
    subprocess.run([sys.executable, "-c", WARM_UP_SETUP + script], check=True)


def get_start_order(path: Path) -> list[bool]:
    """Return a sort key that puts `SLOWEST_NOTEBOOKS` first."""
    return [not path.name.startswith(prefix) for prefix in SLOWEST_NOTEBOOKS]


def get_checks_path(notebook_path: Path) -> Path:
    return notebook_path.parent / "checks" / f"{notebook_path.stem}.py"


def read_notebook_with_checks(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    source = get_checks_path(path).read_text(encoding="utf-8")
    cell = nbformat.v4.new_code_cell(source, metadata={"tags": ["remove-cell"]})
    notebook.cells.append(cell)
    return notebook


def add_checks(app: Sphinx, page: str, source: list[str]) -> None:
    path = Path(app.env.doc2path(page))
    if path.suffix == ".ipynb":
        source[0] = nbformat.writes(read_notebook_with_checks(path))
        app.env.note_dependency(str(get_checks_path(path)))


def find_uncached_notebooks(
    cache: JupyterCacheAbstract, paths: list[Path]
) -> dict[Path, nbformat.NotebookNode]:
    uncached = {}
    for path in paths:
        if path.suffix == ".ipynb":
            notebook = read_notebook_with_checks(path)
            try:
                cache.match_cache_notebook(notebook)
            except KeyError:
                uncached[path] = notebook
    return uncached


def execute_notebooks(app: Sphinx, env: Any, pages: list[str]) -> None:
    """Execute and cache the uncached notebooks among `pages`. Raise if a warm-up fails."""
    config = env.mystnb_config
    cache = get_cache(config.execution_cache_path)
    paths = [Path(env.doc2path(page)) for page in sorted(pages)]
    notebooks = find_uncached_notebooks(cache, sorted(paths, key=get_start_order))
    if config.execution_mode != "cache" or len(notebooks) < 2:
        return
    limits = config.execution_timeout, config.execution_allow_errors
    worker_count = min(count_cores(), MAX_WORKERS)
    # Divide the cores among the workers, to avoid oversubscription.
    thread_counts = {
        name: str(count_cores() // worker_count)
        for name in THREAD_COUNT_VARIABLES
        if name not in os.environ
    }
    os.environ.update(thread_counts)
    pool = ThreadPoolExecutor(worker_count)
    try:
        # A notebook starts as soon as a worker is free, even while a warm-up is running.
        warm_ups = [pool.submit(run_warm_up, script) for script in WARM_UP_SCRIPTS]
        paths_by_future = {
            pool.submit(single_nb_execution, notebook, str(path.parent), *limits): path
            for path, notebook in notebooks.items()
        }
        for warm_up in as_completed(warm_ups):
            warm_up.result()  # its exception aborts the build
        for future in as_completed(paths_by_future):
            if future.exception() or future.result().err:
                continue
            result = future.result()
            path = paths_by_future[future]
            bundle = CacheBundleIn(
                result.nb, str(path), data={"execution_seconds": result.time}
            )
            cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
            logger.info(f"{path.name}: {result.time:.0f} s")
    finally:
        pool.shutdown(cancel_futures=True)
        for name in thread_counts:
            del os.environ[name]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-before-read-docs", execute_notebooks)
    app.connect("source-read", add_checks)
    return {"parallel_read_safe": True}
