"""This package holds the predictive distribution of each forecast row, and joins rows into paths.

- ``calibration`` sets the widths of a network's intervals from a hold-out.
- ``marginals`` is the distribution of one row. It builds on ``quantile_function`` and ``moments``.
- ``demand`` gives that distribution for noisy sales, with no network.
- ``copula`` draws the rows of all series jointly.
- ``dependence`` models the correlation between the steps of one series, for the copula.
"""
