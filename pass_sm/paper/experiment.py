"""The paper's configurations, and the simulations behind its Figure 3."""

import copy
from concurrent.futures import Executor
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from .._utils.validation import MAX_SNR_DB, check_real, check_seed
from ..bound import compute_shared_bound
from ..channel import Room
from ..channel.link import Link
from ..codebook import GSM, QSM, SM
from ..optimise.required_snr import ROUGH_REL_ERROR, SnrSearch
from ..results.curve import Curve
from ..results.diagnostics import warn_if_imprecise
from ..results.estimate import Estimate
from ..simulation.options import MAX_SYMBOLS, Options
from ..simulation.simulate import compute_curves, create_ber_sweep
from ..simulation.sweep import Sweep

# Recovered from the operation counts in the paper's text. Those also fit a 2 × 8 array for the
# 2D schemes of (a), and fix only A_wg·A_p = 6 for 2D-GSM in (b) and (c).
_SCHEMES: dict[str, tuple[SM | GSM | QSM, ...]] = {
    "a": (SM(1, 16, 16), GSM(1, 16, 1, 2, 4), SM(4, 4, 16), GSM(4, 4, 2, 2, 16), QSM(2, 8, 4)),
    "b": (SM(4, 8, 16), GSM(4, 8, 2, 3, 4), QSM(4, 8, 4)),
    "c": (SM(4, 16, 128), GSM(4, 16, 2, 3, 4), QSM(4, 16, 16)),
}
PANELS = MappingProxyType(
    {
        panel: MappingProxyType({scheme.name: scheme for scheme in schemes})
        for panel, schemes in _SCHEMES.items()
    }
)
"""The schemes of Figure 3 by panel and name, as in ``PANELS["b"]["2D-QSM"]``."""

# The words of Fig. 2. The paper gives the spatial bits, and any symbol may follow.
EXAMPLES = ((QSM(4, 4, 4), (0, 0, 1, 1, 1)), (GSM(4, 4, 2, 2, 4), (0, 1, 1, 1)))
TARGET_BER = 1e-5
LOWEST_BER = 1e-6
_FIRST_SNR_DB = 70
_SNR_STEP_DB = 2
_FLOOR_REL_ERROR = 0.01
_MAX_CURVE_SYMBOLS = 100 * MAX_SYMBOLS

Key = tuple[str, str]  # (panel, scheme name)


@dataclass(frozen=True)
class Results:
    """The curves of Figure 3, each dict by (panel, name)."""

    curves: dict[Key, Curve]
    bounds: dict[Key, Curve]
    """For panels (b) and (c)."""
    floors: dict[Key, Curve]
    """The decoupled QSM search at an SNR so high that noise is negligible."""

    def panel(self, panel: str) -> list[Curve]:
        """Return the curves of `panel`, and then its bounds."""
        items = *self.curves.items(), *self.bounds.items()
        return [curve for key, curve in items if key[0] == panel]

    def snr(self, panel: str, name: str) -> Estimate:
        """Return the SNR in dB at BER 1e-5."""
        return self.curves[panel, name].crossing(TARGET_BER)

    def gain(self, panel: str, name: str, over: str) -> Estimate:
        """Return the gain in dB of scheme `name` over scheme `over` at BER 1e-5."""
        return self.snr(panel, over) - self.snr(panel, name)


def compute(
    *,
    seed: int = 0,
    rel_error: float = 0.04,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Results:
    """Simulate all 11 curves of Figure 3 to below BER 1e-6, and the six bounds.

    Every curve gets its own random stream from `seed`. The other arguments are those of `simulate`.

    Returns:
        `Results`, which the figures, tables and `claims` take.
    """
    rng = np.random.default_rng(check_seed(seed))
    rel_error = check_real("rel_error", rel_error, 0, 1, strict=True)
    room = Room()
    options = Options(rel_error=rel_error, executor=executor, progress=progress)
    sweeps: dict[tuple[str, Key], Sweep] = {}  # by (field of Results, key)
    for panel, schemes in PANELS.items():
        for name, scheme in schemes.items():
            key = panel, name
            search_seed, curve_seed, floor_seed = rng.integers(2**63, size=3).tolist()
            search_options = Options(
                seed=search_seed, rel_error=ROUGH_REL_ERROR, executor=executor, progress=False
            )
            search = SnrSearch(Link(scheme, room), LOWEST_BER / 2, search_options)
            last_snr_db = search.find().snr_db
            snr_db = np.arange(_FIRST_SNR_DB, last_snr_db.value + _SNR_STEP_DB, _SNR_STEP_DB)
            curve_options = copy.replace(options, seed=curve_seed, max_symbols=_MAX_CURVE_SYMBOLS)
            sweeps["curves", key] = create_ber_sweep(Link(scheme, room), snr_db, curve_options)
            if scheme.is_quadrature:
                decoupled = Options(
                    seed=floor_seed, rel_error=_FLOOR_REL_ERROR, detector="decoupled"
                )
                sweeps["floors", key] = create_ber_sweep(Link(scheme, room), MAX_SNR_DB, decoupled)
    results = Results(curves={}, bounds={}, floors={})
    curves = compute_curves(list(sweeps.values()), options)
    for (field_name, key), curve in zip(sweeps, curves, strict=True):
        getattr(results, field_name)[key] = curve
        if field_name == "curves" and key[0] != "a":
            results.bounds[key] = compute_shared_bound(sweeps[field_name, key])
    warn_if_imprecise([*curves, *results.bounds.values()])
    return results
