"""Define what a fitted forecaster holds.

- ``model.py`` has ``Model``: the network, the layout of its windows, and its calibration.
- ``series.py`` has ``SeriesState``: the user's series, and the preparation fitted to them.
- ``history.py`` has the operations on a history that is stored as several panels.
"""
