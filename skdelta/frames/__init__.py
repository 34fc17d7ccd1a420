"""From pandas to arrays on a regular grid, and back."""
