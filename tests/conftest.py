"""Keep each file's tests on one worker, so that its fixtures and caches are built once."""

import pytest

# Slow tests that share nothing. Ungrouped, they run last and keep every worker busy to the end.
UNGROUPED_FILES = {"test_edits", "test_spots", "test_compiler"}
# Files that join another's group, so that only one worker runs a browser.
GROUP_BY_FILE = {"test_site": "test_browser"}


def pytest_itemcollected(item):
    if item.path.stem not in UNGROUPED_FILES:
        group = GROUP_BY_FILE.get(item.path.stem, item.path.stem)
        item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{group}"))
