"""Arrays that can be read a region at a time, with their names, coordinates and decoding."""
