"""Kinds of column: from a table to the numbers and codes that the solvers fit, and back.

census.py       the pass that counts levels and finds bounds
learning.py     from that and a sample to a schema; `transforms.py` has the monotone maps
columns.py      what each kind makes of a column's values
schema.py       all columns together, and passes over the rows that they make
table_model.py  a mixture in the table's own units: labels, densities, fills and draws
masses.py       the probabilities of counts and angles
conditionals.py the distribution of each gap, given the rest of its row
residuals.py    a regression that corrects those for what the components leave out

A row of the table is (D,) floats, with a key for each category's level and NaN for a gap.
"""
