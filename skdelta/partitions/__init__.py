"""This package forecasts a Dask table that is too large for one process to hold.

A forecaster is fitted once, to a sample of the series. Each worker then adds one partition of whole
series to a copy of it, and forecasts those. A *plan* is the table that ``predict_table`` returns.

``planning``   has the public ``forecast_partitions``, which runs in the calling process.
``scanning``   has its passes over the whole table. Only these two files use Dask.
``reading``    reads a part of the table as it would be read within the whole.
``catalogue``  lists the series, and chooses the sample and the partitions.
``planner``    has what each worker runs.
"""
