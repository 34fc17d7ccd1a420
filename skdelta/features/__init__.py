"""This package turns prepared series into the batches that a network reads.

``windows`` cuts the series into windows, ``sampling`` chooses which to train on, and
``augmentation`` perturbs those. ``framing`` turns windows into a batch, with the features that
``baselines``, ``statistics``, ``fitted`` and ``noise`` compute. DiffGPT uses ``tokens`` instead.
"""
