"""Any source to decoded blocks of rows. Nothing here writes.

A source goes one way. `address` turns text into a store or a file. `open` asks what kind of thing
it has, and one module of `opened` makes that a *field*: an array that can be read a region at a
time (`fields`; `tables` for files and frames of columns). A `layout` says which of its axes are
features, and cuts the others into tiles. `rows` hands out the tiles as blocks.
"""
