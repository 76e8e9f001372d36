"""One seed gives one result, on any executor and after any interruption."""

import csv
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
from dask.base import tokenize
from dask.distributed import Client, LocalCluster

import pass_sm as ps
from pass_sm.simulation.executor import InlineExecutor
from pass_sm.simulation.sweep import Sweep

from ..helpers import SCHEMES

ARGUMENTS = {
    "schemes": [ps.QSM(4, 8, 4), SCHEMES[-1]],
    "channels": [ps.Room(), ps.Room(k_db=0, ue=(3, 4, 1))],
    "snr_db": [95, 70, 80],
    "seed": 5,
    "rel_error": 0.06,
}


class CountingExecutor(InlineExecutor):
    """Counts its jobs, and raises KeyboardInterrupt at job number `interrupt_at`."""

    def __init__(self, interrupt_at=None):
        self.job_count = 0
        self.interrupt_at = interrupt_at

    def submit(self, function):
        self.job_count += 1
        if self.job_count == self.interrupt_at:
            raise KeyboardInterrupt
        return super().submit(function)


def kill_worker_once(marker_path, job):
    try:
        marker_path.touch(exist_ok=False)
    except FileExistsError:
        return job()
    os.kill(os.getpid(), signal.SIGKILL)


class WorkerKillingExecutor(Executor):
    """Its thirtieth job kills the first of the test's own workers that runs it."""

    def __init__(self, executor, marker_path):
        self.executor = executor
        self.marker_path = marker_path
        self.job_count = 0

    def submit(self, job):
        self.job_count += 1
        if self.job_count == 30:
            return self.executor.submit(kill_worker_once, self.marker_path, job)
        return self.executor.submit(job)


@pytest.fixture(scope="module")
def reference_executor():
    return CountingExecutor()


@pytest.fixture(scope="module")
def expected(reference_executor):
    return ps.study(**ARGUMENTS, executor=reference_executor)


def test_study_is_tidy_and_matches_simulate(expected):
    frame = pd.DataFrame(expected)
    assert len(frame) == 12
    assert not frame.duplicated(["scheme", "channel", "snr_db"]).any()
    assert frame.ber.dtype == float
    assert frame.upper_limit.dtype == bool
    curve = ps.simulate(ps.QSM(4, 8, 4), ps.Room(), ARGUMENTS["snr_db"], 5, 0.06)
    assert expected.curves[ps.QSM(4, 8, 4), ps.Room()] == curve
    assert frame.ber[:3].tolist() == curve.ber.tolist()


@pytest.mark.parametrize("thread_count", [1, 2, 7])
def test_study_is_independent_of_thread_count(expected, thread_count):
    with ThreadPoolExecutor(thread_count) as executor:
        assert ps.study(**ARGUMENTS, executor=executor) == expected


@pytest.mark.slow
def test_study_on_processes_recovers_from_killed_worker(expected, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert ps.study(**ARGUMENTS, executor=pool) == expected
        executor = WorkerKillingExecutor(pool, tmp_path / "killed")
        with pytest.warns(RuntimeWarning, match="executor broke") as caught:
            assert ps.study(**ARGUMENTS, executor=executor) == expected
    assert len(caught) == 1


@pytest.mark.slow
def test_study_on_dask_recovers_from_killed_worker(expected, tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        assert ps.study(**ARGUMENTS, executor=client.get_executor()) == expected
        executor = WorkerKillingExecutor(client.get_executor(), tmp_path / "killed")
        assert ps.study(**ARGUMENTS, executor=executor) == expected
        assert executor.marker_path.exists()
        link = ps.QSM(2, 4, 4), ps.Room(), [80, 90]
        assert ps.union_bound(*link, executor=client.get_executor()) == ps.union_bound(*link)


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.02, 0.5, 0.98])
def test_study_resumes_after_keyboard_interrupt(expected, reference_executor, tmp_path, fraction):
    total_job_count = reference_executor.job_count
    executor = CountingExecutor(interrupt_at=round(fraction * total_job_count))
    with pytest.raises(KeyboardInterrupt):
        ps.study(**ARGUMENTS, executor=executor, results=tmp_path)
    executor = CountingExecutor()
    assert ps.study(**ARGUMENTS, executor=executor, results=tmp_path) == expected
    assert executor.job_count < total_job_count or fraction < 0.1
    executor = CountingExecutor()
    assert ps.study(**ARGUMENTS, executor=executor, results=tmp_path) == expected
    assert executor.job_count == 0


@pytest.fixture(scope="module")
def uninterrupted_curve():
    return ps.simulate(ps.SM(1, 1, 2), ps.Rayleigh(1), [9, 30], 0, 0.02, 10**8, "monte-carlo")


@pytest.mark.slow
@pytest.mark.parametrize("stop_signal", [signal.SIGKILL, signal.SIGINT])
def test_command_resumes_after_signal(uninterrupted_curve, tmp_path, stop_signal):
    flags = (
        "ber sm --n-wg 1 --n-p 1 --m 2 --channel rayleigh --n-r 1 --snr 9 30 "
        "--rel-error 0.02 --max-symbols 1e8 --method monte-carlo"
    )
    command = [sys.executable, "-m", "pass_sm", *flags.split(), f"--results={tmp_path}"]

    def restore_sigint():  # a test run in the background inherits it as ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=restore_sigint) as process:
        while process.poll() is None and not list(tmp_path.glob("*.json")):
            time.sleep(0.01)
        process.send_signal(stop_signal)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == (130 if stop_signal == signal.SIGINT else -stop_signal)
    (path,) = tmp_path.glob("*.json")
    assert 0 < ps.load(path).symbols[-1] < uninterrupted_curve.symbols[-1]
    subprocess.run(command, check=True, capture_output=True)
    assert ps.load(path) == uninterrupted_curve


def test_checkpoint_is_not_reused_after_parameters_change(tmp_path, monkeypatch):
    defaults = {"scheme": ps.QSM(2, 2, 4), "channel": ps.Rayleigh(), "snr_db": [0, 5]}
    overrides = [
        {},
        {"scheme": ps.QSM(2, 2, 4, constellation="psk")},
        {"channel": ps.Rayleigh(csi_error=1e-9)},
        {"channel": ps.Measured([[1, 2, 3, 4]])},
        {"channel": ps.Measured([[1, 2, 3, 5]])},
        {"snr_db": [5, 0]},
        {"seed": 1},
        {"rel_error": 0.06},
        {"max_symbols": 999},
        {"method": "importance"},
        {"detector": "list"},
        {"detector": "list", "list_size": 3},
    ]
    for file_count, override in enumerate(overrides, 1):
        arguments = defaults | override
        assert ps.simulate(**arguments, results=tmp_path) == ps.simulate(**arguments)
        assert len(list(tmp_path.iterdir())) == file_count
    monkeypatch.setattr(ps.simulation.checkpoint, "__version__", "99")
    ps.simulate(**defaults, results=tmp_path)
    assert len(list(tmp_path.iterdir())) == len(overrides) + 1


def test_corrupt_checkpoint_is_reported_and_preserved(tmp_path):
    link = ps.SM(1, 4, 4), ps.Room(), 80
    curve = ps.simulate(*link, results=tmp_path)
    (path,) = tmp_path.iterdir()
    text = path.read_text()
    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert ps.simulate(*link, results=tmp_path) == curve
    edited = json.loads(text)
    edited["run"]["points"][0]["statistics"]["total"] *= 2
    for corrupt_text in text[:200], json.dumps(edited):
        path.write_text(corrupt_text)
        with pytest.raises(ValueError, match=f"{path.name}.*Move it away"):
            ps.simulate(*link, results=tmp_path)
        assert path.read_text() == corrupt_text


def test_study_csv_escapes_labels(tmp_path):
    labels = ["=1+1", 'a,"b"\nc', "é"]
    ps.study(dict.fromkeys(labels, ps.SM(1, 2, 2)), ps.Rayleigh(), -5).save(tmp_path / "study.csv")
    with (tmp_path / "study.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["scheme"] for row in rows] == ["'=1+1", *labels[1:]]
    assert rows[0]["snr_db"] == "-5.0"


def test_remote_jobs_have_unique_dask_tokens():
    tokens = []

    class TokenizingExecutor(Executor):
        def submit(self, function):
            tokens.append(tokenize(function))
            return InlineExecutor().submit(function)

    for _ in range(2):
        ps.simulate(ps.SM(1, 4, 4), ps.Rayleigh(), 0, executor=TokenizingExecutor())
    assert len(set(tokens)) == len(tokens) > 1


def test_progress_is_estimated_once_per_curve_and_round(monkeypatch):
    sweeps = []
    monkeypatch.setattr(Sweep, "estimate_progress", lambda sweep: sweeps.append(sweep) or 1)
    schemes = dict.fromkeys(range(50), ps.SM(1, 2, 2))
    options = {"rel_error": None, "max_symbols": 16, "method": "monte-carlo", "progress": True}
    ps.study(schemes, ps.Rayleigh(), 0, **options)
    assert len(sweeps) == sum(sweep.round_index for sweep in set(sweeps)) == len(schemes)
