"""The sktime face, and one thin estimator a file."""
