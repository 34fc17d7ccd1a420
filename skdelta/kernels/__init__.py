"""The tuned loops. Each has a plain torch twin, which runs where the loop cannot."""
