"""The shared base, and one thin estimator a file."""
