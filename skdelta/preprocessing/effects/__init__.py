"""Estimate what dates and covariates do to each series, so that a network need not learn it.

The estimated effects are taken out of the history before a network reads it, and are put back on
its forecast. The model is a regression on top of a local level::

    link(y[t]) = level[t] + sum over g of weight[g] * (columns_g[t] @ coefficients_g) + noise[t]

A *term* is a small group of columns that is kept or dropped as a whole, such as the week's Fourier
waves. A *candidate* g is a group of terms with one weight: the main season, the other periods, the
year, recurring dates, the holidays, or one column of X. A *series* is here one target column of
one of the panel's series, and a *block* is some series side by side in arrays.

The fit goes as follows, on a sample of the panel's series.

1. Offer a few basic terms: a trend, the seasons, the holidays and a slope for each covariate.
2. Remove the level by exponential smoothing, and regress the target's one-step errors on those of
   the columns, with outliers weighted down. Choose each series' link and smoothing rate.
3. Search the residuals for further terms: cycles, recurring dates, curves, lags and leads.
4. Choose each term's prior variance by empirical Bayes, and drop the terms that lack evidence.
5. Weight each candidate by how much it lowered the error in a rolling-origin backtest.

Every series of a larger panel is then fitted with the sample's terms, under the sample's prior.

Read the files in this order. The first of each line is enough for an overview.

- The result and its use: ``step``, ``prediction``, ``link``, ``revising``.
- The procedure: ``fitting`` (the five steps), ``panels`` (any number of series).
- The inputs: ``series``, ``reading``, ``dates``, ``holidays``.
- The terms (step 1): ``terms``, ``candidates``.
- The regression (steps 2 and 4): ``effect_regression``, ``smoothing``, ``regression``.
- The search (step 3): ``screening``, ``events``, ``cycles``, ``misfits``.
- The weights (step 5): ``weighting``, ``backtest_errors``.
- Special cases: ``signs``, ``excursions``, ``drops``, ``elasticity``.

Shapes: R series, T steps, C encoded covariates, F regression columns and G candidates.
"""
