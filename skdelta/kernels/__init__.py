"""Provide fast implementations of the operations on which the networks spend most of their time.

``recurrence.py``, ``mixer.py`` and ``norm.py`` are the entry points. On a CPU they can call the
numba loops in the ``*_loops.py`` files. Each loop has an equivalent in plain torch, which runs
wherever the loop cannot. ``sampling_loops.py`` is DiffGPT's decoder.

Throughout, ``d_x`` is the gradient of the loss with respect to ``x``.
"""
