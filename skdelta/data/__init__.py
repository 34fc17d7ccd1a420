"""Frames to arrays and back, and arrays to batches of windows."""
