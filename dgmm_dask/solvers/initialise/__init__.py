"""The start of a fit: K, the ranks and the right basin, from rows that the driver holds.

start.py    the result
first.py    a fit to the sample, by which the plan is chosen
second.py   from there to the optimum for a larger sample
given.py    the caller's start, and an update's
gaps.py     complete rows for the search
search.py   the one search: split, merge and step
trials.py   the splits and merges that it chooses among
"""
