"""Densities and EM statistics of a mixture of low-rank Gaussians, at O(d K R) for each row.

Everything here takes rows in standard units: centred, with a mean square norm of one.
"""
