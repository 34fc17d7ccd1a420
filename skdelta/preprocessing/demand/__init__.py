"""The demand model forecasts the mean of noisy sales, by Poisson regression.

Here a "series" is one column of one of the panel's series. Where both meanings meet it is called a
pair, whose number is ``series * n_columns + column``. The modules, in the order of a fit:

- ``sales`` reads the panel, and ``survey`` measures how noisy each series is.
- ``noisy_sales`` runs the fit: first on a ``sample``, and then on blocks of all the noisy series.
- ``poisson`` is the regression, and ``levels`` the exponential smoothing inside it.
- ``fitting`` learns the prior and fits under it. ``yearly`` checks that yearly effects repeat.
- ``screening`` and ``events`` search the errors for effects that are still missing.
- ``weighting`` chooses the demand model's share of each forecast.
- ``model`` holds the result, and works out the effects on future steps.
"""
