"""Make nbval run each chapter with live explorers, and then its checks in the same kernel."""

import os
from collections import defaultdict
from collections.abc import Generator

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile

os.environ.pop("PASS_SM_STATIC", None)  # the notebooks' kernels would inherit it

# The build runs and checks these chapters in full, so nbval shrinks them and skips their checks.
SMALLER_SETTINGS = {
    "17-which-scheme": {
        "\neta = 8": "\neta = 4",
        "max_rule_eta = 16": "max_rule_eta = 4",
    }
}

Report = pytest.CollectReport


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, Report, Report]:
    report = yield
    if isinstance(collector, IPyNbFile) and collector.path.stem in SMALLER_SETTINGS:
        for old, new in SMALLER_SETTINGS[collector.path.stem].items():
            (setting_cell,) = (
                item.cell for item in report.result if old in item.cell.source
            )
            setting_cell.source = setting_cell.source.replace(old, new)
    elif isinstance(collector, IPyNbFile):
        checks_path = collector.path.parent / "checks" / f"{collector.path.stem}.py"
        report.result.append(
            IPyNbCell.from_parent(
                collector,
                name="Checks",
                cell_num=len(report.result),
                cell=nbformat.v4.new_code_cell(checks_path.read_text(encoding="utf-8")),
                options=defaultdict(bool),
            )
        )
    return report


def pytest_itemcollected(item: pytest.Item) -> None:
    if item.path.suffix == ".ipynb":
        item.add_marker("slow")
        item.add_marker(pytest.mark.xdist_group(item.path.stem))
