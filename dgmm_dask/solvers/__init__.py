"""From rows to a fitted mixture. Begin with `pipeline`, which has the six steps of every fit."""
