"""A disk cache failure causes only a recompile, and Numba's internals are optional."""

import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile

import pytest
from numba.core import caching

from pass_sm._kernels import compiler

MODULE_NAMES = (f"small_kernel_{k}" for k in itertools.count())


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Return a function that imports and calls a small kernel, as a new process would."""
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    name = next(MODULE_NAMES)
    path = tmp_path / "small.py"
    path.write_text("from pass_sm._kernels.compiler import kernel\n@kernel\ndef f(x): return x + 1")

    def run():
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        assert module.f(1) == 2
        return "loaded" if module.f.stats.cache_hits else "compiled"

    return run


def raise_permission_error(*args, **kwargs):
    raise PermissionError("read-only")


@pytest.mark.parametrize("content", [b"", b"\x80\x05junk"])
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_cache_replaces_corrupt_file(run_kernel, tmp_path, suffix, content):
    assert [run_kernel(), run_kernel()] == ["compiled", "loaded"]
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(content)
    assert [run_kernel(), run_kernel()] == ["compiled", "loaded"]


def test_kernel_compiles_without_writable_directory(run_kernel, monkeypatch):
    monkeypatch.setattr(caching.os, "makedirs", raise_permission_error)
    monkeypatch.setattr(tempfile, "TemporaryFile", raise_permission_error)
    assert [run_kernel(), run_kernel()] == ["compiled", "compiled"]


def test_cache_ignores_write_failure(run_kernel, monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", raise_permission_error)
    assert [run_kernel(), run_kernel()] == ["compiled", "compiled"]


def test_kernel_reports_each_compilation(run_kernel, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    run_kernel()
    next(tmp_path.rglob("*.nbi")).unlink()
    assert run_kernel() == "compiled"
    assert capsys.readouterr().err.count("compiling f on first use") == 2
    assert run_kernel() == "loaded"
    assert not capsys.readouterr().err


# Each template removes an internal that a later Numba may move, and leaves Numba itself working.
RENAME_ATTRIBUTE = """
import inspect
old_name = {0!r}
new_name = old_name + "_moved"
for module in (numba.core.codegen, numba.core.dispatcher):
    for cls in list(filter(inspect.isclass, vars(module).values())):
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and old_name in member.__code__.co_names:
                names = tuple(new_name if n == old_name else n for n in member.__code__.co_names)
                member.__code__ = member.__code__.replace(co_names=names)
            if name == old_name:
                setattr(cls, new_name, member)
                delattr(cls, name)
"""
HIDE_CLASSES = """
locations = [name.split(".") for name in {0!r}]
classes = [vars(getattr(numba.core, module)).pop(name) for module, name in locations]
import pass_sm
for (module, name), cls in zip(locations, classes):
    setattr(getattr(numba.core, module), name, cls)
"""
INTERNAL_CLASSES = (
    "codegen.JITCodeLibrary",
    "compiler.Compiler",
    "caching.FunctionCache",
    "cpu.CPUTargetOptions",
)
REMOVAL_SCRIPTS = (
    {name: HIDE_CLASSES.format([name]) for name in INTERNAL_CLASSES}
    | {name: RENAME_ATTRIBUTE.format(name) for name in (*compiler._LIBRARY_ATTRIBUTES, "_cache")}
    | {"forceinline": "del numba.core.cpu._options_mixin.forceinline"}
)
KERNEL_SCRIPT = """
from pass_sm._kernels.compiler import helper, inline, kernel
double = inline(lambda x: 2 * x)
make_odd = helper(lambda x: double(x) + 1)
print(kernel(lambda x: make_odd(x) / 0)(-3.0), kernel(lambda x: make_odd(x))(3))
"""
SIMULATION_SCRIPT = """
import pass_sm as ps
curve = ps.simulate(ps.QSM(2, 2, 4), ps.Room(), [70, 100], rel_error=0.3)
print(curve.method, curve.ber.tolist())
"""


def run_scripts(directory, *scripts):
    """Run `scripts` in one new process with its cache in `directory`, and return its stdout."""
    path = directory / "program.py"
    path.write_text("\n".join(["import numba", *scripts]))
    env = os.environ | {"NUMBA_CACHE_DIR": str(directory), "NUMBA_OPT": "1"}
    process = subprocess.run([sys.executable, path], capture_output=True, text=True, env=env)
    assert not process.returncode, process.stderr
    return process.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", REMOVAL_SCRIPTS)
def test_kernel_compiles_without_numba_internal(name, tmp_path):
    assert run_scripts(tmp_path, REMOVAL_SCRIPTS[name], KERNEL_SCRIPT) == "-inf 7\n"
    assert list(tmp_path.rglob("*.nbi")) or name == "_final_module"  # Numba's cache reads that


@pytest.mark.slow
def test_simulate_gives_same_result_without_numba_internals(tmp_path, capsys):
    exec(SIMULATION_SCRIPT, {})
    output = run_scripts(tmp_path, HIDE_CLASSES.format(INTERNAL_CLASSES), SIMULATION_SCRIPT)
    assert output == capsys.readouterr().out


def test_compiler_finds_all_internals_in_installed_numba():
    assert object not in (compiler._Library, compiler._Compiler, compiler._FunctionCache)
    assert compiler._HELPER_OPTIONS.keys() >= {"_nrt", "no_cpython_wrapper", "pipeline_class"}
