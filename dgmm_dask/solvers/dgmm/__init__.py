"""The diagonally-weighted generalized method of moments on all rows. Begin with `estimator`."""
