"""What all rows add to the sample's answer.

rounds.py      the loop: a pass that gathers evidence, and the model that it supports
proposal.py    what the rounds hand to the estimator, and say to the user
evidence.py    that pass
strays.py      the rows in it that the model explains worst
screen.py      gross outliers among its strays
rare.py        rare components, which are births among its strays
axes.py        the M-step on its scatter matrices, which sees faint axes
sketches.py    mixtures under the noise, in groups.py of components, by the search in hidden.py
"""
