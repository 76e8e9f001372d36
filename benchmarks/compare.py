"""Run a section on this package and on an earlier commit's, side by side.

Each package runs in its own process, and the two alternate row by row, so that a slow period of the
machine affects both. ``python -m benchmarks.compare SECTION`` is such a process.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .tools import Rate, Rows, Seconds, run_section

type Timing = tuple[tuple[str, str], Seconds | Rate]  # keyed by a row's name and a column

_ROOT = Path(__file__).parents[1]
_CELL_TYPES = {cls.__name__: cls for cls in (Seconds, Rate)}


def _iter_timings(name: str, package: Path) -> Iterator[list[Timing]]:
    """Yield each row's timings, which are measured on demand."""
    command = [sys.executable, "-P", "-W", "ignore", "-m", "benchmarks.compare", name]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(_ROOT)])}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, text=True) as process:
        assert process.stdin and process.stdout
        while True:
            print(file=process.stdin, flush=True)
            line = process.stdout.readline()
            if not line:
                break
            cells = json.loads(line)
            yield [((row, column), _CELL_TYPES[cls](value)) for row, column, cls, value in cells]
    if process.returncode:
        sys.exit(f"section {name} failed with the package in {package}")


def compare_commits(name: str, commit: str, repeats: int) -> Rows:
    """Yield the best of `repeats`. A last column above 1 means that this package is slower."""
    yield "Work", "Measure", commit, "Now", "Time now, over then"
    timings: dict[tuple[str, str], list[tuple[Seconds | Rate, Seconds | Rate]]] = {}
    with tempfile.TemporaryDirectory() as directory:
        archive = subprocess.check_output(["git", "archive", commit, "pass_sm"], cwd=_ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=directory, check=True)
        for _ in range(repeats):
            sides = _iter_timings(name, Path(directory)), _iter_timings(name, _ROOT)
            for rows in zip(*sides, strict=True):
                for (key, old), (_, new) in zip(*rows, strict=True):
                    timings.setdefault(key, []).append((old, new))
    for key, pairs in timings.items():
        old, new = (min(side, key=lambda cell: cell.cost) for side in zip(*pairs, strict=True))
        yield *key, old, new, f"{new.cost / old.cost:.2f}"


def _serve_rows(name: str) -> None:
    """For each line of input, measure a row. The cells before its first timing are its name."""
    output = sys.stdout
    sys.stdout = sys.stderr
    rows = run_section(name)
    header = next(rows)
    for _, row in zip(sys.stdin, rows, strict=False):
        columns = [k for k, cell in enumerate(row) if isinstance(cell, Seconds | Rate)]
        row_name = ", ".join(map(str, row[: min(columns, default=0)]))
        cells = [(row_name, header[k], type(row[k]).__name__, row[k]) for k in columns]
        print(json.dumps(cells), file=output, flush=True)


if __name__ == "__main__":
    _serve_rows(sys.argv[1])
