"""Sizes that the compiled loops and their callers agree on."""

LANES = 16  # float32 values in one vector
SPAN = 8  # tokens between saved states: a replayed span then fits the first-level cache
