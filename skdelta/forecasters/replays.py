"""Detect whether an update comes from one of sktime's backtests, or from the user.

A backtest may go back to an earlier window, and the forecaster must then rewind to it. A user who
sends old rows again is correcting them, and the later rows must stay.
"""

import inspect

# The second is the function in which sktime's ``evaluate`` runs each fold.
_REPLAYING_FUNCTIONS = "update_predict", "_evaluate_window"


def is_replaying() -> bool:
    """Tell whether one of sktime's backtest functions is on the call stack.

    Through a pipeline or a tuner, a backtest reaches a forecaster as a plain ``update``. Its window
    then looks just like rows that are sent a second time, so only the callers tell the two apart.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name in _REPLAYING_FUNCTIONS and module.startswith("sktime."):
            return True
        frame = frame.f_back
    return False
