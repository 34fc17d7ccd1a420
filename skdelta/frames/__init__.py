"""This package converts pandas frames to arrays on a regular time grid, and back.

Start with ``schema``, which calls most of the other files, and ``panel``, which it produces.

Words used throughout:

- A *stamp* is a time label as the user writes it: a date, a period, a duration or an integer.
- The *grid* is the calendar that the stamps lie on, and a *slot* is one time point of it.
- A *tick* is the number of a slot. Consecutive steps have consecutive ticks, even over a weekend.
- A *key* is the label of a series, such as (store, item).
- A *tidy* index has the keys first and parsed stamps last, is sorted, and has no duplicates.

Reading tables
    ``cleaning``       converts the values to numbers, and tidies ``y``.
    ``time_index``     makes any index tidy.
    ``index_codes``    numbers the series and the stamps of an index.
    ``time_labels``    recognises the type of the time labels, and converts them to stamps.
    ``text_dates``     parses dates that are written as text.
    ``integer_dates``  parses dates that are written as numbers.
    ``long_table``     finds the columns of a long table, and the rows that it lacks.
    ``exports``        records which rows a sales export left out, since they had no sale.
    ``gap_filling``    imputes the covariates of those rows.
    ``logs``           handles event logs, whose stamps may repeat or be irregular.

Explaining what is wrong with a table
    ``spreadsheets``   handles blank rows, wrong separators and inconsistent labels.
    ``misreads``       finds time spread over levels, swapped days and months, and total rows.
    ``repeats``        explains duplicate stamps.
    ``suspect_rows``   finds mistyped dates and an unfinished last period.
    ``remedies``       writes the line of code with which an error message ends.

The time grid
    ``grid``           converts between stamps and ticks.
    ``slots``          represents uneven calendars, such as opening hours.
    ``inference``      infers the grid from the stamps.
    ``stamps``         measures their gaps, and how well they fill a candidate grid.
    ``even_steps``     finds the regular steps that ``inference`` tries first.
    ``recurring``      finds the opening hours, days of the month and time zones that it tries.
    ``fiscal``         finds the fiscal calendars that it tries, such as 4-4-5.
    ``calendar``       derives seasonal periods and date features from a grid.
    ``horizon``        converts a forecasting horizon to steps ahead.

The panel
    ``panel``          holds many series in flat arrays.
    ``labels``         converts between a pandas index and (series, tick) pairs.
    ``schema``         describes ``y`` and ``X`` at ``fit``, and reads them into a panel.
    ``covariates``     encodes the columns of ``X`` as numbers.
    ``price_lists``    spreads a weekly or monthly covariate over finer steps.
    ``arrivals``       fills in the zeros that an update from a sales export leaves out.

Totals and results
    ``groups``         groups the series by keys or by fixed columns.
    ``totals``         assigns rows to totals over groups of series and over periods.
    ``result_tables``  builds the columns of the result tables.
"""
