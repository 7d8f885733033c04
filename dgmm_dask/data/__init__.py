"""Any source to decoded blocks of rows; conversion and simulation to Zarr.

Reading goes through three steps. `inputs` turns what the user gave into a *field*: an array of any
number of dimensions that can be read a region at a time (`fields`, `stores`). A `layout` says which
of its axes are features, and cuts the others into tiles. A `source` puts the two together and hands
out the tiles as blocks. `samples` is the public face of a source.
"""
