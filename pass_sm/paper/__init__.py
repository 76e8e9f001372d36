"""A. Kamel and I. Al-Nahhal, "2D Spatial Indexing for Generalized and Quadrature Spatial
Modulation in PASS": its configurations, figures, tables and claims, recomputed."""

from .claims import STATED_GAINS, Claim, claims
from .experiment import PANELS, Results, compute
from .report import (
    Table,
    claims_table,
    figure_1,
    figure_2,
    figure_3,
    figure_gains,
    reproduce,
    snr_table,
    table_1,
    table_2,
    table_2_counts,
)

__all__ = [
    "PANELS",
    "STATED_GAINS",
    "Claim",
    "Results",
    "Table",
    "claims",
    "claims_table",
    "compute",
    "figure_1",
    "figure_2",
    "figure_3",
    "figure_gains",
    "reproduce",
    "snr_table",
    "table_1",
    "table_2",
    "table_2_counts",
]
