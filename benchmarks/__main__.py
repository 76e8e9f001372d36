"""``python -m benchmarks [section ...]`` prints Markdown tables. Run it on an idle Linux host."""

import argparse
import itertools
import os
from pathlib import Path

# Set before NumPy loads. Our own threads are chosen by executor, and use no BLAS.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["TQDM_DISABLE"] = "1"

import numpy as np  # noqa: E402

from .compare import compare_commits  # noqa: E402
from .tools import SECTIONS, run_section  # noqa: E402


def read_cpu_ticks() -> np.ndarray:
    """Return Linux's processor time by category. The eighth is steal time."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], float)


parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default all)")
parser.add_argument("--against", metavar="COMMIT", help="compare the times with that commit's")
parser.add_argument("--turns", type=int, default=1, help="repetitions of the comparison")
flags = parser.parse_intermixed_args()
unknown = set(flags.sections) - set(SECTIONS)
if unknown:
    parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
for name in flags.sections or SECTIONS:
    start_ticks = read_cpu_ticks()
    print(f"\n## {name}\n")
    rows = compare_commits(name, flags.against, flags.turns) if flags.against else run_section(name)
    header = next(rows)
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    ticks = read_cpu_ticks() - start_ticks
    print(f"\n{ticks[7] / max(ticks.sum(), 1):.0%} of the processor time was stolen.")
