"""This package computes the scores and the alerts of ``DiffGPTDetector``.

A batch of rows passes through these modules, in order:

1. ``batches`` sorts the rows, and ``stamps`` keeps the user's own time stamps for them.
2. ``state`` adds the rows to the detector's state, of which ``monitor`` holds the history.
3. ``evidence`` scores each value. It draws on ``residuals``, ``usual``, ``counts`` and
   ``likelihood``.
4. ``episodes`` groups the scores above the ``threshold``, and ``silences`` finds missing values.
5. ``scan`` turns both into the table of alerts, which ``picture`` draws.
"""
