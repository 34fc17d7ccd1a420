"""The predictive distribution of each row, and the copula that joins rows into paths."""
