"""Synthetic series, pretraining on them, and the weights that it gave."""
