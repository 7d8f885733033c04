"""Minimising the moment objective on all rows."""
