"""Make tables and pictures from a fitted state or from a forecast.

- ``plan.py`` makes the table of ``predict_table``, with totals over series and over time.
- ``components.py`` splits the median into parts, for ``predict_components``.
- ``effect_table.py`` makes the table ``effects_``, from the sizes that ``contrasts.py`` measures.
- ``repairs.py`` makes the table ``outliers_``.
- ``residuals.py`` computes ``predict_residuals``.
- ``inspection.py`` reads a network's internal values, such as its attention weights.
- ``pictures.py`` draws ``plot`` and ``plot_components``.
"""
