"""Tests of `compute_digest`. This file also runs standalone, so it has no relative imports."""

import os
import subprocess
import sys
import types

import pytest

from pass_sm._utils.hashing import compute_digest

CELL = """
import dataclasses, enum, functools, logging, threading, numba, numpy as np, pass_sm as ps
from scipy.linalg import solve
from scipy.special import erfc

GAIN = 1.0
TABLE = np.arange(5000.0)
SCHEME = ps.SM(1, 4, 4)
LOCK = threading.Lock()
OPTIONS = {"order": {"a", "b", "c"}}
LOG = logging.getLogger("user")

class Mode(enum.Enum):
    FAST = 21

@dataclasses.dataclass
class Net:
    weights: object
    def __call__(self, y):
        return self.scale(y) * self.size
    @staticmethod
    def scale(y):
        return y * 11
    @property
    def size(self):
        return 12

@functools.cache
def cached(n):
    return 13 if n else cached(n - 1)

@numba.njit
def compiled(y):
    return y + 14

def make_detector(step):
    net = Net(np.full(3, 15))
    bound = functools.partial(np.clip, a_max=16)
    def f(y, h, n0, minimum=17, *, maximum=18):
        with LOCK:
            LOG.debug(Mode.FAST, solve, erfc, np.sin, y in {"x", "y", "z"})
        return [GAIN * TABLE[k] for k in y], SCHEME, OPTIONS, step, net, bound, cached, compiled, 19
    return f

f = make_detector(20)
"""


def execute_source(source, **values):
    """Execute `source` as a notebook cell would run, and return its namespace."""
    namespace = {"__name__": "__main__"} | values
    exec(source, namespace)
    return namespace


@pytest.mark.parametrize(
    "edit",
    [
        *((str(n), "99") for n in range(11, 22)),
        ("= 1.0", "= 2.0"),
        ("5000.0)", "5000.0) % 4999"),
        ("SM(1, 4, 4)", "SM(2, 2, 4)"),
        ('"c"', '"d"'),
        ("GAIN * TABLE", "GAIN + TABLE"),
        ("np.sin", "np.cos"),
        ("import erfc", "import erf as erfc"),
    ],
    ids=str,
)
def test_digest_changes_with_each_edit(edit):
    before = compute_digest(execute_source(CELL)["f"])
    after = compute_digest(execute_source(CELL.replace(*edit))["f"])
    assert before and after and before != after


def test_digest_changes_with_used_function_of_user_module():
    helpers = types.ModuleType("helpers")
    f = execute_source("def f(): return helpers.g()", helpers=helpers)["f"]
    digests = set()
    for source in ("def g(): return 1", "def g(): return 2", "unused = 3"):
        exec(source, vars(helpers))
        digests.add(compute_digest(f))
    assert len(digests) == 2


def test_digest_ignores_caches_comments_and_unused_names():
    namespace = execute_source("\n# a comment\nother = 1" + CELL)
    assert namespace["SCHEME"].codebook.size and namespace["cached"](1)
    assert compute_digest(namespace["f"]) == compute_digest(execute_source(CELL)["f"])


@pytest.mark.slow
def test_digest_is_equal_across_processes():
    code = CELL + "print(ps._utils.hashing.compute_digest(f))"
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second and len(first) > 60


@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports need Python 3.15")
def test_digest_is_independent_of_lazy_import_state(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lazy_helpers.py").write_text("lazy import colorsys\nGAIN = 1")
    source = """
lazy import lazy_helpers, missing_module, numpy as np
lazy from scipy.special import erfc
def f(use_missing=False):
    return missing_module if use_missing else np.abs(erfc(lazy_helpers.GAIN)), lazy_helpers.colorsys
"""
    function = execute_source(source)["f"]
    before_call = compute_digest(function)
    function()
    assert before_call and before_call == compute_digest(function)
    sys.modules.pop("lazy_helpers").GAIN = 2
    assert compute_digest(function) != before_call
