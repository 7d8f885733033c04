"""What all rows add to the sample's answer.

rounds.py      the loop: a pass that gathers evidence, and the model that it supports
evidence.py    that pass
strays.py      the rows that a model explains worst, which show outliers and rare components
rare.py        rare components, for any model
structure.py   what the paper's model can be tested for besides, in groups.py of its components:
axes.py        faint axes
hidden.py      mixtures under the noise
"""

# The chance that each of the tests adds structure to a fit that lacks none.
FALSE_ALARMS = 1e-3
