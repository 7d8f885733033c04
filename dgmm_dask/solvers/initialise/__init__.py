"""The start of a fit: K, the ranks, the structure and the right basin, from rows on the driver.

start.py       the result
searched.py    the front door of the search, which it runs on the sample and perhaps on the pool
screening.py   keeps gross outliers out of that
gaps.py        completes its rows
wide.py        narrows them, and takes its answer back to all features
isotropic.py   the last choice of structure, with isotropic noise and flats
method.py      moments or the likelihood
polish.py      EM to the optimum of the driver's rows
given.py       the caller's start, and an update's
"""
