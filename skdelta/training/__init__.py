"""The one training loop, and what it takes to run it anywhere."""
