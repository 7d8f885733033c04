"""The one search for K, the ranks, the structure and the right basin, on the driver's rows.

loop.py         make a move, and keep it if the criterion rises
moves.py        split, merge, exchange and restart
fitting.py      from a proposal to a judged model: steps of EM, and the choice of structure
criterion.py    the one number, and the record of what it has compared
batches.py      EM on all the rows held, or on batches of them
splits.py, merges.py, partitions.py, births.py    each proposes components; births are among strays
compact.py      the one preference that overrules the criterion, on small tables
tuning.py       the empirical constants, each with what is lost without it

`initialise/searched.py` is its front door.
"""
