"""A results directory: one file for each curve, from which its run also resumes."""

import dataclasses
import hashlib
import json
import re
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .._utils import files, hashing
from .._utils.validation import warn
from .._version import __version__
from ..codebook.base import get_nonzero_entries
from ..plain import gaussian
from ..results.curve import open_document, to_document
from ..results.estimate import SampleStatistics
from .monte_carlo import run_custom_detector
from .options import CustomDetector
from .sweep import Point, Sweep

_RUN_VERSION = 4  # of a file's "run". Every release's curve opens, but only its own run resumes
_MAX_NAME_LENGTH = 50
_SAVE_INTERVAL = 10  # in durations of the last save, since a large file is slow to write


class Checkpoint:
    """Resumes one sweep from its file in `directory`, and saves it. With None it does nothing."""

    def __init__(self, directory: Path | None, sweep: Sweep) -> None:
        self.sweep = sweep
        self.path = None
        self.next_save_time = 0.0
        self.saved_round_index = 0
        if directory is None:
            return
        self.key = _compute_key(sweep)  # now, since a function may change as it runs
        name = re.sub(r"[^\w-]", "_", str(sweep.link.scheme.name))[:_MAX_NAME_LENGTH]
        self.path = directory / f"{name}-{self.key}.json"
        if self.path.exists():
            try:
                self._resume(self.path)
            except ValueError as error:
                raise ValueError(f"{error}. Move it away to compute that curve anew") from None

    def _resume(self, path: Path) -> None:
        with open_document(path) as document:
            run = document["run"]
            if run["key"] != self.key or run["digest"] != _compute_run_digest(run):
                raise ValueError("its run was edited, or belongs to other parameters")
            self.sweep.points = [
                Point(**point | {"statistics": SampleStatistics(**point["statistics"])})
                for point in run["points"]
            ]
            self.sweep.round_index = run["round"]
            self.saved_round_index = run["round"]

    def save_if_due(self) -> None:
        if time.monotonic() >= self.next_save_time:
            self.save()

    def save(self) -> None:
        sweep = self.sweep
        if self.path is None or sweep.round_index == self.saved_round_index:
            return
        start_time = time.monotonic()
        run = {
            "key": self.key,
            "version": _RUN_VERSION,
            "finished": not sweep.list_pending_points(),
            "round": sweep.round_index,
            "points": [
                point._asdict() | {"statistics": dataclasses.asdict(point.statistics)}
                for point in sweep.points
            ],
        }
        run["digest"] = _compute_run_digest(run)
        files.write_json(self.path, to_document(sweep.to_curve()) | {"run": run})
        self.saved_round_index = sweep.round_index
        self.next_save_time = start_time + _SAVE_INTERVAL * (time.monotonic() - start_time)


def _hash_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _compute_run_digest(run: dict[str, Any]) -> str:
    text = json.dumps([run["round"], run["points"]], sort_keys=True)
    return _hash_text(repr(json.loads(text, parse_int=float)))  # an editor may write 0.0 as 0


def _compute_key(sweep: Sweep) -> str:
    """Return a digest of everything that can change a number."""
    link = sweep.link
    parts = [hashing.compute_digest((link.scheme, link.built_in_channel))]
    for name, code in sweep.user_code.items():
        digest = hashing.compute_digest(code)
        parts.append(digest or uuid.uuid4().hex)
        if digest is None:
            warn(
                f"{name} uses an object that cannot be pickled, so an edit to it would go unseen. "
                "Its results are saved, but a later call will start afresh and not resume them"
            )
    if callable(sweep.options.detector):
        parts.append(_probe_detector(sweep.options.detector, sweep))
    request = sweep.snr_db.tolist(), sweep.options.seed, sweep.settings, __version__, _RUN_VERSION
    return _hash_text(json.dumps([*parts, *request], sort_keys=True))


def _probe_detector(detector: CustomDetector, sweep: Sweep) -> str:
    """Return a digest of a detector's decisions on fixed symbols.

    Detectors differ only where they err, so most symbols are received at -5 to 35 dB, whatever the
    sweep's SNRs are. The N_0 that it is told is always one of the sweep's, as it may know no other.
    """
    link = sweep.link
    scheme = link.scheme
    rng = np.random.default_rng(0)
    digest = hashlib.sha256()
    max_count = min(
        2000 // len(sweep.snr_db), 2**20 // (link.n_r * scheme.n_t), 2**24 >> scheme.eta
    )
    n = max(16, max_count)
    for seed, n0 in enumerate(10 ** (-np.sort(sweep.snr_db) / 10)):
        matrices = link.sample(n, seed)
        columns, values = get_nonzero_entries(scheme, rng.integers(2**scheme.eta, size=n))
        y = (np.take_along_axis(matrices[0], columns[:, None], axis=2) * values[:, None]).sum(
            axis=2
        )
        noise_power = (abs(y) ** 2).sum(axis=1) * 10 ** rng.uniform(-3.5, 0.5, n)
        noise_power[::4] = n0
        y += np.sqrt(noise_power)[:, None] * gaussian(rng, *y.shape)
        digest.update(
            run_custom_detector(detector, scheme.eta, y, matrices[-1], float(n0)).tobytes()
        )
    return digest.hexdigest()
