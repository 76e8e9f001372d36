"""Spatial modulation in pinching-antenna systems.

The public interface is `__all__` here, and that of `plots`, `paper`, `plain` and `explorers`.
"""

from ._version import __version__
from .bound import union_bound
from .channel import Channel, Drawn, Measured, Rayleigh, Rician, Room
from .channel.io import read_matrices
from .codebook import GSM, QSM, SM, Codebook, Scheme, Streams
from .codebook.constellation import cross_qam, psk, qam
from .detector.complexity import Complexity, complexity
from .detector.hard import Operations, count_operations, detect
from .detector.soft import llr
from .optimise.baselines import feasible_schemes
from .optimise.contest import Contest, Entry, contest
from .optimise.design_search import Candidate, Design, design
from .optimise.patterns import choose_patterns
from .optimise.placement import place_pinches
from .optimise.required_snr import required_snr
from .results.curve import Curve, load
from .results.estimate import Estimate, PrecisionWarning
from .simulation.mutual_information import Information, mutual_information
from .simulation.simulate import simulate
from .simulation.study import Study, study

__all__ = [
    "GSM",
    "QSM",
    "SM",
    "Candidate",
    "Channel",
    "Codebook",
    "Complexity",
    "Contest",
    "Curve",
    "Design",
    "Drawn",
    "Entry",
    "Estimate",
    "Information",
    "Measured",
    "Operations",
    "PrecisionWarning",
    "Rayleigh",
    "Rician",
    "Room",
    "Scheme",
    "Streams",
    "Study",
    "__version__",
    "choose_patterns",
    "complexity",
    "contest",
    "count_operations",
    "cross_qam",
    "design",
    "detect",
    "feasible_schemes",
    "llr",
    "load",
    "mutual_information",
    "place_pinches",
    "psk",
    "qam",
    "read_matrices",
    "required_snr",
    "simulate",
    "study",
    "union_bound",
]
