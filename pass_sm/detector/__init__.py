"""Detectors, which recover bits from received vectors, and their operation counts.

`hard` selects a codeword, `soft` computes LLRs, and `complexity` implements Table II.
"""
