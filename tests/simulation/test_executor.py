"""The progress bar, the propagation of a user's exception, and an executor that is closed."""

import concurrent.futures
import queue
import re
import sys
from concurrent.futures import BrokenExecutor, CancelledError, Executor

import nbformat
import pytest
from dask.distributed import Client, LocalCluster
from nbclient import NotebookClient
from tqdm import tqdm

import pass_sm as ps
from pass_sm import plain
from pass_sm.simulation.executor import InlineExecutor, create_progress_bar
from pass_sm.simulation.importance_sampling import enumeration

ARGUMENTS = ps.SM(1, 4, 4), ps.Rayleigh(), [0, 5, 10]
CELL_SOURCE = """import pass_sm as ps
assert not ps.simulation.executor.create_progress_bar(None).disable
curve = ps.simulate(ps.SM(1, 4, 4), ps.Rayleigh(), 0, progress=True)
"""


@pytest.mark.slow
def test_progress_bar_uses_stdout_in_notebook(monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    cell = nbformat.v4.new_code_cell(CELL_SOURCE)
    NotebookClient(nbformat.v4.new_notebook(cells=[cell])).execute()
    assert {output.name for output in cell.outputs} == {"stdout"}
    assert "100%" in "".join(output.text for output in cell.outputs)


def test_progress_bar_uses_stderr_in_script_that_imports_ipykernel(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    ps.simulate(*ARGUMENTS, progress=True)
    captured = capsys.readouterr()
    assert "100%" in captured.err
    assert not captured.out


def test_progress_bar_shows_remaining_time(capsys):
    with create_progress_bar(True) as bar:
        bar.n = 0.25
        bar.start_t -= 60
    assert re.search(r"25%.*01:0\d, 03:\d\d left", capsys.readouterr().err)


class ClosingExecutor(Executor):
    """Closes the client at the third job: before submitting it, or while it is queued."""

    def __init__(self, client, is_job_queued):
        self.client = client
        self.is_job_queued = is_job_queued
        self.job_count = 0

    def submit(self, function):
        self.job_count += 1
        if self.job_count == 3 and self.is_job_queued:
            future = self.client.get_executor(resources={"unavailable": 1}).submit(function)
            self.client.close()
            return future
        if self.job_count == 3:
            self.client.close()
        return self.client.get_executor().submit(function)


@pytest.mark.slow
@pytest.mark.parametrize("is_job_queued", [False, True])
def test_simulate_reports_closed_dask_client_and_resumes(is_job_queued, tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options = {"rel_error": 0.02, "results": tmp_path}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **loopback) as cluster,
        Client(cluster) as client,
        pytest.raises(CancelledError, match=r"executor was closed.*resumes"),
    ):
        ps.simulate(*ARGUMENTS, executor=ClosingExecutor(client, is_job_queued), **options)
    assert ps.simulate(*ARGUMENTS, **options) == ps.simulate(*ARGUMENTS, rel_error=0.02)


@pytest.mark.parametrize(
    "error_type",
    [queue.Empty, StopIteration, CancelledError, BrokenExecutor, TimeoutError, SystemExit],
)
def test_custom_function_exception_propagates_unchanged(error_type, tmp_path):
    error = error_type("from the user's code")

    def detect(y, h, n0):
        raise error

    def draw(rng, n):
        if n == 1024:  # a job's block size, which the validation never draws
            raise error
        return plain.gaussian(rng, n, 2, 2)

    scheme = ps.SM(1, 2, 2)
    channel = ps.Drawn(draw)
    for call in [
        lambda: ps.simulate(*ARGUMENTS, detector=detect),
        lambda: ps.simulate(*ARGUMENTS, detector=detect, results=tmp_path),
        lambda: ps.simulate(scheme, channel, 0, executor=InlineExecutor()),
        lambda: ps.study(scheme, channel, 0),
        lambda: ps.study([scheme, ps.SM(1, 2, 4)], channel, 0),
        lambda: ps.mutual_information(scheme, channel, 0),
        lambda: ps.required_snr(scheme, channel, 1e-2),
        lambda: ps.design(2, 1, 2, 1e-2, channel),
    ]:
        with pytest.raises(error_type) as caught:
            call()
        assert caught.value is error
        assert caught.traceback[-1].name in ("detect", "draw")


def test_simulate_rejects_interpreter_pool():
    message = "executor must not be an InterpreterPoolExecutor.*ProcessPoolExecutor"
    with (
        concurrent.futures.InterpreterPoolExecutor(1) as pool,
        pytest.raises(TypeError, match=message),
    ):
        ps.simulate(*ARGUMENTS, executor=pool)


class TrackingExecutor(InlineExecutor):
    is_running_job = False

    def submit(self, function):
        self.is_running_job = True
        future = super().submit(function)
        self.is_running_job = False
        return future


@pytest.mark.parametrize("entry_point", [ps.simulate, ps.union_bound])
def test_enumeration_runs_on_executor_and_reports_progress(entry_point, monkeypatch):
    executor = TrackingExecutor()
    sum_rows = enumeration.TermSum.sum_rows
    fractions = []

    def sum_rows_on_executor(*arguments):
        assert executor.is_running_job
        return sum_rows(*arguments)

    monkeypatch.setattr(enumeration.TermSum, "sum_rows", sum_rows_on_executor)
    monkeypatch.setattr(enumeration, "_MIN_JOB_NS", 0)
    monkeypatch.setattr(tqdm, "update", lambda bar, n: fractions.append(bar.n))
    channel = ps.Rician(2, tx_correlation=0.5)
    entry_point(ps.SM(1, 4, 16), channel, [40, 50], executor=executor, progress=True)
    assert len({fraction for fraction in fractions if 0 < fraction < 1}) >= 7
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
