"""Provide the parts of ``skdelta.backtest``, whose loop over windows is in ``backtesting.py``.

- ``window.py`` forecasts one window, with the model and with seasonal naive.
- ``result.py`` has ``Backtest``, which turns all the windows' errors into scores and a picture.
"""
