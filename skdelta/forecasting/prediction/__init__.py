"""From a fitted state to a predictive distribution, and to paths."""
