"""Text to a place: paths and URLs, what is there, and how patient to be with it."""
