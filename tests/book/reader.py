"""Run a chapter, optionally with an edited setting, and print its output.

    python -m tests.book.reader 04-2d-qsm "k_db=10" "k_db=0"

The arguments after the chapter's name are pairs: a substring of the setting cell, and its
replacement. With no pairs, the chapter runs unchanged, followed by its checks. `--figures` saves
the figures to a directory.
"""

import argparse
import ast
import io
import re
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
from IPython.display import HTML, Markdown

from pass_sm.explorers import static

BOOK = Path(__file__).parents[2] / "book"
# The built-ins that an answer to an exercise might rebind, besides the chapter's variables.
SHADOWED_BUILTINS = "min", "max", "sum", "range", "len", "abs"
SAVED_DPI = 90
DISCARDED_DPI = 20  # such a figure is rendered only to detect errors


def read_checks(chapter):
    return (BOOK / "checks" / f"{chapter}.py").read_text("utf-8")


def read_edit(chapter):
    """Return `EDIT`, the first assignment in the checks of `chapter`."""
    statements = ast.parse(read_checks(chapter)).body
    assignment = next(node for node in statements if isinstance(node, ast.Assign))
    return ast.literal_eval(assignment.value)


def _iter_cell_sources(chapter, edit):
    """Yield the code cells without magics, with `edit` applied, or else followed by the checks."""
    for cell in nbformat.read(BOOK / f"{chapter}.ipynb", as_version=4).cells:
        if cell.cell_type == "code":
            source = re.sub(r"(?m)^%.*", "", cell.source)
            if "setting" in cell.metadata.get("tags", []):
                for old, new in edit.items():
                    assert old in source, f"the setting of {chapter} has no {old!r}"
                    source = source.replace(old, new)
            yield source
    if not edit:
        yield read_checks(chapter)


def _run_cell(source, namespace, display):
    """Execute `source`, and `display` a final expression unless a semicolon ends it."""
    tree = ast.parse(source)
    final_expression = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "<cell>", "exec"), namespace)
    if final_expression:
        value = eval(compile(ast.Expression(final_expression.value), "<cell>", "eval"), namespace)
        if value is not None and not source.rstrip().endswith(";"):
            display(value)


def _overwrite_variables(namespace):
    """Rebind all public names, modules included, as an answer to an exercise might."""
    variables = [name for name in namespace if not name.startswith("_")]
    namespace.update(dict.fromkeys([*variables, *SHADOWED_BUILTINS], object()))


def _render_figures(output_directory, prefix):
    """Render and close the open figures. Discard them if `output_directory` is None."""
    for number in plt.get_fignums():
        figure = plt.figure(number)
        if output_directory:
            figure.savefig(Path(output_directory) / f"{prefix}-{number}.png", dpi=SAVED_DPI)
        else:
            figure.savefig(io.BytesIO(), dpi=DISCARDED_DPI)
    plt.close("all")


def run_chapter(chapter, edit, figure_directory=None):
    """Yield the text output, the warnings and the CPU seconds of each code cell."""
    namespace = {"__name__": "__main__"}
    output = io.StringIO()

    def display(*values, **_):
        for value in values:
            print(value.data if isinstance(value, HTML | Markdown) else value, file=output)

    with (
        mock.patch("IPython.display.display", display),
        mock.patch("sys.stdout", output),
        # An explorer takes the setting and validates it, but computes no view.
        mock.patch.dict("os.environ", PASS_SM_STATIC="1"),
        mock.patch.object(static, "render_html", return_value="(explorer)"),
        plt.rc_context({"backend": "agg"}),
    ):
        for cell_index, source in enumerate(_iter_cell_sources(chapter, edit)):
            if not source.strip():  # the cell for the reader's answer to an exercise
                if edit:
                    _overwrite_variables(namespace)
                continue
            previous_namespace = dict(namespace)
            start_time = time.process_time()
            with warnings.catch_warnings(record=True) as caught_warnings:
                warnings.simplefilter("always")
                warnings.simplefilter("ignore", ResourceWarning)  # from any earlier test's garbage
                _run_cell(source, namespace, display)
                _render_figures(figure_directory, f"{chapter}-{cell_index}")
            if "@show_solution" in source:
                rebound_names = {
                    name
                    for name, value in namespace.items()
                    if value is not previous_namespace.get(name) and name != "show_solution"
                }
                assert all(name.startswith("_solution_") for name in rebound_names), rebound_names
            yield output.getvalue(), caught_warnings, time.process_time() - start_time
            output.seek(0)
            output.truncate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("edit", nargs="*")
    parser.add_argument("--figures")
    arguments = parser.parse_args()
    edit = dict(zip(arguments.edit[::2], arguments.edit[1::2], strict=True))
    for output, caught_warnings, seconds in run_chapter(arguments.name, edit, arguments.figures):
        warning_text = "".join(
            f"{warning.category.__name__}: {warning.message}\n" for warning in caught_warnings
        )
        report = f"--- {seconds:.1f} s\n{output}{warning_text}"
        print(report, end="", file=sys.__stdout__, flush=True)


if __name__ == "__main__":
    main()
