"""The strata against a list of every pair."""

import numpy as np
import pytest

import pass_sm as ps
from pass_sm._kernels.particles import draw_pairs
from pass_sm.codebook.base import ErrorMetric
from pass_sm.simulation.importance_sampling import strata

from ...helpers import SCHEMES

STREAMS = [
    ps.Streams([ps.SM(1, 2, 4), ps.QSM(2, 2, 4)]),
    ps.Streams([ps.Streams([ps.SM(1, 2, 2)] * 2), ps.Codebook([[1, 0], [0.6, 0.8j]])]),
    ps.Streams([ps.SM(1, 1, 2)] * 3 + [ps.SM(1, 1, 32), ps.SM(1, 1, 2)]),
]


def list_pairs(partition):
    """Return the two words, the block index and the stratum index of every pair."""
    tables = partition.tables
    block_sizes = tables.groups[tables.blocks, 2].prod(axis=1)
    blocks = np.arange(len(block_sizes)).repeat(block_sizes)
    words = np.empty((2, block_sizes.sum()), np.int64)
    uniforms = np.concatenate([(np.arange(size) + 0.5) / size for size in block_sizes])
    draw_pairs(tables, blocks, uniforms, words)
    block_counts = [len(probabilities) for probabilities in partition.block_probabilities]
    stratum_of_block = np.arange(len(block_counts)).repeat(block_counts)
    return *words, blocks, stratum_of_block[blocks]


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("scheme", [*SCHEMES, *STREAMS], ids=repr)
def test_strata_partition_pairs_with_valid_bounds(scheme, is_large, monkeypatch):
    if is_large:  # take the path for fields with too many values to list all their pairs
        monkeypatch.setattr(strata, "_MAX_LISTED_PAIRS", 32)
        monkeypatch.setattr(strata, "_MAX_LISTED_SETS", 2)
        monkeypatch.setattr(strata, "_MAX_BLOCKS", 1)
        monkeypatch.setattr(strata, "_MAX_JOINED_BITS", 4)
    x = scheme.codebook
    last_field = [name for name, width in scheme.bit_fields.items() if width][-1]
    for error_spec in ("bits", "words", last_field):
        errors = ErrorMetric.from_scheme(scheme, error_spec)
        partition = strata.build_strata.__wrapped__(scheme, errors)  # bypass the cache
        i, j, block, stratum = list_pairs(partition)
        error_counts = errors.count_errors(*np.divmod(np.arange(len(x) ** 2), len(x)))
        occurrences = np.bincount(i * len(x) + j, minlength=len(error_counts))
        assert occurrences.max() == 1
        assert occurrences[error_counts > 0].all()
        assert (errors.count_errors(i, j) <= partition.max_errors[block]).all()

        i, j, stratum, block = (column[i != j] for column in (i, j, stratum, block))
        distances = (abs(x[i] - x[j]) ** 2).sum(axis=1)
        assert (distances >= partition.distance[stratum] * (1 - 1e-9)).all()
        pinch_counts = (x[i] != x[j]).sum(axis=1)
        assert (pinch_counts[partition.pinch_count[stratum] == 1] == 1).all()
        mass = np.bincount(stratum, partition.max_errors[block]) / (errors.width * len(x))
        np.testing.assert_allclose(mass, partition.mass, rtol=1e-12)


@pytest.mark.parametrize(
    "scheme",
    [
        ps.QSM(8, 64, 64),
        ps.SM(1, 1, 2**20),
        ps.GSM(1, 64, 1, 3, 32),
        ps.SM(1, 2, 8192, constellation="cross"),
    ],
    ids=repr,
)
def test_large_scheme_has_small_pair_table(scheme):
    partition = strata.build_strata(scheme, ErrorMetric.from_scheme(scheme, "words"))
    assert partition.mass.sum() == pytest.approx(2**scheme.eta - 1)
    assert partition.tables.table.size < 2**24


@pytest.mark.parametrize("part", [ps.SM(1, 1, 2), ps.Codebook([[0.2], [0.4j], [-1], [2.8**0.5]])])
def test_many_small_streams_have_few_blocks(part):
    scheme = ps.Streams([part] * (20 // part.eta))
    partition = strata.build_strata(scheme, ErrorMetric.from_scheme(scheme, "words"))
    assert partition.mass.sum() == pytest.approx(2**20 - 1)
    assert partition.tables.blocks.nbytes < 2**23
