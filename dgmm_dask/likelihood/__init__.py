"""The likelihood of a mixture, and the two steps of EM.

A `model.Model` holds the parameters. `estep` turns rows into sums, and `constraints.maximise` turns
sums into the next model. Five parts vary, each by itself:

    covariance/       distances, log-determinants, the sums and the M-step of one kind
    families.py       the log-density at a distance, and a row's weight in the sums
    observation.py    what of a row was seen: all of it, or all but its gaps
    constraints.py    what the M-step may move
    backends/         how a tile is computed: in NumPy, or by the C kernel

All take standardised rows. "Distance" always means the squared Mahalanobis distance.
"""
