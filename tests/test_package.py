import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from .helpers import ROOT


def test_import_loads_no_plotting_or_widget_library():
    code = "import sys, pass_sm; print(*sys.modules)"
    module_names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "plotly", "ipywidgets", "pandas", "dask", "h5py"} & set(module_names)


def list_files(root, *directories):
    paths = (path for name in directories for path in (root / name).rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix() for path in paths}


@pytest.mark.slow
def test_sdist_includes_tests_and_builds_complete_wheel(tmp_path):
    source = tmp_path / "source"
    ignore_artifacts = shutil.ignore_patterns(
        ".*", "__pycache__", "_build", "build", "dist", "*.egg-info"
    )
    shutil.copytree(ROOT, source, ignore=ignore_artifacts)
    package_files = list_files(source, "pass_sm")
    support_files = list_files(source, "tests", "book", "docs")
    # This builds the archive, and then the wheel from the archive.
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel_files = {name for name in wheel.namelist() if name.startswith("pass_sm/")}
    assert wheel_files == package_files
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        archive_files = {name.partition("/")[2] for name in archive.getnames()}
    assert support_files | {"Makefile", "_toc.yml", "requirements.txt"} <= archive_files
