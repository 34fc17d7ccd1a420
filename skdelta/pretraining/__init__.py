"""This package draws synthetic series (the prior), and pretrains the networks on them.

1. ``tasks`` draws a frequency, a length of history and a horizon.
2. ``series`` draws series for that task from ``families`` and ``meters``, which are built from the
   random processes in ``parts`` and the cycles in ``seasons``.
3. ``events`` adds episodes, level shifts and outages, and ``drivers`` adds covariates.
4. ``batches`` prepares and cuts the series with the code that serves a user's data.
5. ``stages`` trains the networks, which ``networks`` adapts to windows of every shape.
6. ``refining`` supplies the batches and the loss of the refiner, which is trained after the head.

``skdelta.prior`` is the command that runs a stage.
"""
