"""Fit, update and predict, as functions over one fitted state.

The fitted state is a ``Predictor`` (``prediction/predictor.py``). It holds a ``Model``, a
``SeriesState`` and the user's parameters, and it is never changed in place.

- ``settings/`` declares the parameters, and chooses whatever the user has left open.
- ``state/`` defines ``Model`` and ``SeriesState``.
- ``fitting/`` builds and updates them. Start reading at ``fitting/fit_and_update.py``.
- ``prediction/`` turns them into a forecast. Start reading at ``prediction/predictor.py``.
- ``reports/`` makes tables and pictures from a fitted state or a forecast.
"""
