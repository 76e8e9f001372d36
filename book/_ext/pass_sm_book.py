"""Sphinx extension: static explorers, and a notebook cache keyed by the package's digest."""

import hashlib
import json
import os
import shutil
from importlib import metadata
from pathlib import Path
from typing import Any

import pass_sm
from pass_sm.explorers import explorer, static
from sphinx.application import Sphinx
from sphinx.config import Config


def compute_package_digest(package_directory: Path) -> str:
    """Hash the package's source files, and the versions of the libraries that affect results."""
    digest = hashlib.sha256()
    for path in sorted(package_directory.rglob("*")):
        if path.suffix in (".py", ".js", ".css"):
            digest.update(
                path.relative_to(package_directory).as_posix().encode()
                + path.read_bytes()
            )
    for library in ("matplotlib", "numba", "numpy", "pandas", "scipy"):
        digest.update(metadata.version(library).encode())
    return digest.hexdigest()[:16]


def configure_build(app: Sphinx, config: Config) -> None:
    os.environ["PASS_SM_STATIC"] = "1"  # the notebooks' kernels inherit these
    os.environ["TQDM_DISABLE"] = "1"
    # Idle OpenBLAS threads would busy-wait on the cores of other notebooks.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A new digest gives an empty cache, and the changed path makes Sphinx reread every page.
    cache_root = Path(app.outdir).parent / "notebook-cache"
    current_cache = cache_root / compute_package_digest(Path(pass_sm.__file__).parent)
    for cache in cache_root.glob("*"):
        if cache != current_cache:
            shutil.rmtree(cache)
    config.nb_execution_cache_path = str(current_cache)


def create_download_script(source: Path) -> str:
    """Return JavaScript that embeds `source`, since a file: page cannot download other files."""
    name, text = map(json.dumps, (source.name, source.read_text(encoding="utf-8")))
    text = text.replace("<", r"\u003c")
    return f"""addEventListener("DOMContentLoaded", () => {{
      const link = document.querySelector(".btn-download-source-button");
      link.removeAttribute("target");
      link.download = {name};
      link.href = URL.createObjectURL(new Blob([{text}], {{type: "application/octet-stream"}}));
    }});"""


def add_scripts(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any
) -> None:
    if page in app.env.found_docs:
        app.add_js_file(None, body=create_download_script(Path(app.env.doc2path(page))))
    if page == "search":
        app.add_js_file(None, body=Path(__file__).with_name("search.js").read_text())
    # Plotly is 5 MB, so only the pages with an explorer load it.
    if static.STATIC_CLASS in context.get("body", ""):
        app.add_js_file("explorers.js", loading_method="defer")
    # Thebe would fetch a kernel from the network. It is unused, and its script, added twice,
    # raises an error in the console.
    context["script_files"] = [
        script
        for script in context["script_files"]
        if "thebe" not in f"{script.filename} {script.attributes}"
    ]


def write_assets(app: Sphinx) -> None:
    static_directory = Path(app.outdir) / "_static"
    static_directory.mkdir(parents=True, exist_ok=True)
    styles = explorer.read_asset("explorer.css") + "".join(
        path.read_text() for path in sorted(Path(__file__).parent.glob("*.css"))
    )
    (static_directory / "explorers.js").write_text(
        explorer.build_script("static.js"), encoding="utf-8"
    )
    (static_directory / "pass_sm.css").write_text(styles, encoding="utf-8")
    # Without it, GitHub Pages omits the directories that start with _.
    (static_directory.parent / ".nojekyll").touch()


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", configure_build)
    app.connect("builder-inited", write_assets)
    app.connect("html-page-context", add_scripts, priority=900)
    app.add_css_file("pass_sm.css")
    return {"parallel_read_safe": True}
