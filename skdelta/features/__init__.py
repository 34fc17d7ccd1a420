"""This package turns prepared series into the batches that a network reads.

``windows`` cuts the series into windows, ``sampling`` chooses which to train on, and
``augmentation`` perturbs those. ``framing`` turns windows into a batch, with the features that
``baselines``, ``statistics``, ``fitted`` and ``noise`` compute. DiffGPT uses ``tokens`` instead.
``seasonal_subseries`` adds what the refiner reads, for hourly and finer series.

``names`` lists those features in the order in which a network reads them, and ``pipelines`` pairs
each list with the preparation steps that go with it.
"""
