"""Densities and EM statistics of Gaussian mixtures.

`gaussians.Gaussians` says what EM needs of a kind of covariance. There are three kinds:

    spectral.Spectral    V V^T + s I        O(d R) for a row and a component
    factored.Factored    V V^T + diag(s)    O(d R)
    full.Full            any                O(d^2)

All take rows in standard units. For `Spectral` that is centred, with a mean square norm of one.
The others are blind to each column's units, and take every column at a spread of about one.
"""
