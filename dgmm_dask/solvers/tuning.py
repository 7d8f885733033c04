"""The empirical thresholds of EM's stop and of precision. The search has its own.

"Real sets" are speech, patches and Indian Pines in benchmarks/real.py. Run it after a change.
"""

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

# Precision, measured on the real sets and the paper's cases

# Products are in float32 from this many values on, for the likelihood and for moments. A fit then
# depends on the chunking from about the seventh digit.
SINGLE_VALUES, SINGLE_MOMENT_VALUES = 5e6, 5e7
