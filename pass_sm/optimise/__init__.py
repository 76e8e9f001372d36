"""Searches for the SNR that a link requires, and for links that require less.

Start with `required_snr`, which the other modules use. `design_search` finds the best index schemes
within a budget. `contest` ranks links with and without an index, from the shortlists in
`baselines`. `placement` optimises the pinches' positions, and `patterns` the patterns of GSM.
"""
