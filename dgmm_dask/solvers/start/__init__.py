"""What comes before the solver: a survey of all rows, and a likelihood fit to a sample of them."""
