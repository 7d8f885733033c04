"""What all rows add to the sample's answer: rare components, faint axes, and hidden mixtures."""

# The chance that each of the three tests adds structure to a fit that lacks none.
FALSE_ALARMS = 1e-3
