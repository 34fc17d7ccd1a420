"""The demand model: a Poisson regression for the means of noisy sales."""
