"""This package turns series into the MASH tokens that DiffGPT reads, and tokens back into series.

- ``mash`` is the arithmetic, and ``saturation`` handles differences that no token can hold.
- ``framing`` applies it to the windows of ``DiffGPTForecaster``.
- ``codec`` applies it to whole panels for ``DiffTokenizer``. ``history``, ``placement`` and
  ``undated`` find the known rows that the tokenizer's input continues.
"""
