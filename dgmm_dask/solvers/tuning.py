"""Empirical thresholds that several steps of a fit share. Those of the search are in search/.

"Real sets" are speech, patches and Indian Pines in benchmarks/real.py, and "planted cases" are the
paper's and those of benchmarks/structure.py. Run both after changing a value.
"""

SCANT_ROWS = 200  # a component that was fitted to fewer is too rough to judge other rows by
RARE_WEIGHT = 0.01  # a lighter component hardly shows in the moments
HARMLESS_GAP = 0.1  # a fit that trails another by fewer nats per row is as good in practice

# EM's stop, measured on the real sets

# Where the model is wrong, its error does not shrink with N, and EM creeps on for hundreds of
# passes. There we stop at this gain in nats per row, as scikit-learn does by default, or at the
# second figure for each feature if that is more.
MISFIT_GAIN, MISFIT_GAIN_PER_FEATURE = 1e-3, 1.5e-4
# There too, responsibilities below this share of their component's weight are left out.
MISFIT_LOSS = 1e-2
# Sampling error costs held-out rows half a nat for each parameter. They cannot show this share.
SAMPLING_SHARE = 0.15
POLISH_THRIFT = 0.2  # steps on the driver cost no pass, so they go on to this share of the gain
# The tolerance is in the standard errors of complete rows with known labels. A fit's own are about
# this many times as large if rows have gaps, and if components lie under the noise.
GAPS_SLACK, ENTANGLED_SLACK = 3.0, 10.0

# Gross outliers, measured on the planted cases, the real sets and Student-t rows

OUTLIER_SHARE = 0.01  # of the rows at most
# They lie this many times as far as any other row, in squared distance: if the rows are known to be
# Gaussian, and otherwise between the second and the third figure, by the weight of the tail.
GAUSSIAN_GAP, HEAVY_GAPS = 2.0, (25.0, 1000.0)

# Precision, measured on the real sets and the paper's cases

# Products are in float32 from this many values on, for the likelihood and for moments. A fit then
# depends on the chunking from about the seventh digit.
SINGLE_VALUES, SINGLE_MOMENT_VALUES = 5e6, 5e7
