"""A field as rows: blocks, weights, missing values, and outputs for each row."""
