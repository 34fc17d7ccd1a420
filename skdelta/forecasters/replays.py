"""Tell an old window that sktime replays from rows that a user sends again."""

import inspect

_REPLAYING_FUNCTIONS = "update_predict", "_evaluate_window"


def is_replaying() -> bool:
    """Whether the call comes from one of sktime's backtests, which may go back to old windows.

    Through a pipeline or a tuner they reach a forecaster as a plain ``update``. A window then looks
    just like rows that are sent a second time, and only the callers tell the two apart.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name in _REPLAYING_FUNCTIONS and module.startswith("sktime."):
            return True
        frame = frame.f_back
    return False
