"""Maximising the likelihood: on the sample, on growing batches, and on all rows."""
