"""Turn a fitted state into a predictive distribution, and into sample paths.

- ``predictor.py`` has ``Predictor``, the fitted state. Its ``forecast`` answers every request.
- ``predictive.py`` combines the network and the demand model into one distribution for each row.
- ``sales_history.py`` finds out for it which series are counts, often zero, or stopped.
- ``forecast.py`` has ``Forecast``, the result, which also draws joint paths and totals.
- ``paths.py`` estimates the Gaussian copula that those paths are drawn from.
- ``new_items.py`` forecasts series that have no history, from similar series.
- ``recalibration.py`` adjusts each series' interval widths as new rows arrive.
- ``moving_cutoff.py`` makes the forecasts of ``update_predict``.
- ``skpro_distribution.py`` wraps the distribution for ``predict_proba``.
"""
