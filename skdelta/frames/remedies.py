"""A message may end in code that mends ``y``. If ``X`` has the same fault, it mends that too."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from pandas.api.types import is_numeric_dtype

_REMEDY = re.compile(r"(?<=: )y = .*$", re.MULTILINE)


@contextmanager
def remedies_for_both(y: object, X: object) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(y, pd.Series | pd.DataFrame) and isinstance(X, pd.Series | pd.DataFrame):
            error.args = (_REMEDY.sub(lambda x: x[0] + _for_x(x[0], y, X), str(error)),)
        raise


def _for_x(code: str, y: pd.Series | pd.DataFrame, X: pd.Series | pd.DataFrame) -> str:
    if ".set_index(" in code:
        return "; X = X.set_axis(y.index)" if X.index.equals(y.index) else ""
    if (
        X.index.nlevels != y.index.nlevels
        or X.index.get_level_values(-1).dtype != y.index.get_level_values(-1).dtype
    ):
        return ""
    code = re.sub(r"(?<![\w%'])y(?=[.\[ ])", "X", code)
    if not all(map(is_numeric_dtype, pd.DataFrame(X).dtypes)):
        code = code.replace(".mean()", ".last()")
    return "; " + re.sub(r"(\.drop\(index=.*)\)$", r"\1, errors='ignore')", code)
