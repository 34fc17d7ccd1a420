"""The parts of a backtest: one window's forecasts, and the scores of all windows."""
