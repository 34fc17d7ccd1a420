"""From series in their own units to what a network reads, and back: one step a file."""
