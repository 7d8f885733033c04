"""Passes on Dask: map a statistic over a source's blocks, and reduce the results in order."""
