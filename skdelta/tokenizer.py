"""DiffTokenizer: one transformer for scikit-learn and for sktime."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_numeric_dtype
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import NotFittedError as SklearnNotFittedError
from sklearn.utils.validation import validate_data
from sktime.datatypes import convert_to, mtype
from sktime.exceptions import NotFittedError as SktimeNotFittedError
from sktime.transformations.base import BaseTransformer

from skdelta.features.tokens.codec import Codec
from skdelta.features.tokens.history import History, Placed
from skdelta.features.tokens.mash import Mash
from skdelta.forecasters.replays import is_replaying
from skdelta.frames.cleaning import is_flat
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.persistence.serialization import (
    FORMAT_VERSION,
    FRAME_RECORDS,
    check_format,
    from_plain,
    to_plain,
)
from skdelta.rules import Length, Orders, Vocabulary, check, orders_for

_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_RECORDS: dict[str, type] = FRAME_RECORDS | {"history": History}
_SKLEARN_STATE = "_parent_callback_ctx", "_sklearn_output_config"


class DiffTokenizer(
    PickledByPublicName, OneToOneFeatureMixin, BaseTransformer, TransformerMixin, BaseEstimator
):
    """Turn series into MASH tokens, and tokens back into series, within half a bin.

    A token is a quantised difference, shifted by ``vocab_size / 2``. The first ``order * lag``
    values of a series get the token ``vocab_size / 2``. NaN gets the token 0, and differences skip
    it. A value too far from the one before saturates with a warning, and later tokens catch up.

    Parameters
    ----------
    vocab_size : int, default=256
        Number of tokens; even.
    order : int or list of int, default=1
        How often to difference, from 0 up, for all columns or for each.
    lag : int, default=1
        Steps that a difference spans; the seasonal period gives seasonal differences.

    Attributes
    ----------
    domain_ : ndarray
        Each column's largest absolute difference.
    bin_width_ : ndarray
        Each column's step between tokens. A domain of 0 gets the bins of the column's size.

    Examples
    --------
    >>> import numpy as np
    >>> from skdelta import DiffTokenizer
    >>> tokenizer = DiffTokenizer(vocab_size=8)
    >>> tokens = tokenizer.fit_transform(np.array([[10.0], [13.0], [12.0], [12.0]]))
    >>> tokens.ravel().tolist()
    [4, 7, 3, 4]
    >>> tokenizer.inverse_transform(tokens).ravel().tolist()
    [10.0, 13.0, 12.0, 12.0]
    """

    _tags: ClassVar = {
        "authors": "skdelta developers",
        "maintainers": "skdelta developers",
        "X_inner_mtype": _FRAMES,
        "fit_is_empty": False,
        "scitype:instancewise": False,
        "transform-returns-same-time-index": True,
        "capability:inverse_transform": True,
        "capability:inverse_transform:exact": False,
        "capability:missing_values": True,
        "capability:missing_values:removes": True,
        "capability:categorical_in_X": False,
    }

    def __init__(self, vocab_size: int = 256, order: Any = 1, lag: int = 1) -> None:
        self.vocab_size, self.order, self.lag = vocab_size, order, lag
        super().__init__()

    def fit(self, X: Any, y: Any = None) -> Self:
        """Measure each column's domain, and remember the series, to anchor tokens on.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows in time order, of one series or a panel.
        y : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> DiffTokenizer().fit(y).domain_.tolist()
        [101.0]
        """
        for name, rule in (("vocab_size", Vocabulary), ("order", Orders), ("lag", Length)):
            check(name, getattr(self, name), rule)
        self.reset()
        frame = self._read(X, reset=True)
        mashes = self._mashes()
        for mash in {mash for mash in mashes if not mash.has_headroom}:
            warnings.warn(mash.lost_bound, stacklevel=2)
        placed = Placed.describe(frame, _has_index(X))
        self.domain_, self.bin_width_ = Codec.measure(mashes, placed.panel)
        self._history = History(placed.schema, placed.panel)
        self._is_fitted = True
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """Turn values into tokens. Rows that follow known ones continue from them.

        It remembers nothing, so rows that arrive one at a time must each go to ``update`` first.
        An array follows the known rows, unless it repeats them or lies far from where they end.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows in time order, of one series or a panel.
        y : ignored

        Returns
        -------
        Series, DataFrame or array
            Integers from 0 to ``vocab_size - 1``, laid out as ``X`` is.

        Examples
        --------
        >>> tokenizer.transform(y).iloc[:3].tolist()
        [128, 136, 145]
        """
        self._check_fitted()
        frame = self._read(X)
        return _like(X, frame, self._history.encode(frame, _has_index(X), self._codec))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """``fit`` and then ``transform``.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows in time order, of one series or a panel.
        y : ignored

        Returns
        -------
        Series, DataFrame or array
            Integers from 0 to ``vocab_size - 1``, laid out as ``X`` is.

        Examples
        --------
        >>> DiffTokenizer().fit_transform(y).shape
        (144,)
        """
        return self.fit(X, y).transform(X, y)

    def inverse_transform(self, X: Any, y: Any = None) -> Any:
        """Turn tokens into values, anchored on the rows that ``fit`` and ``update`` have seen.

        Parameters
        ----------
        X : Series, DataFrame or array
            Tokens of known rows, or tokens that continue them with no gap. For others, ``decode``.
        y : ignored

        Returns
        -------
        Series, DataFrame or array
            Values within half a bin of the originals, laid out as the tokens are.

        Examples
        --------
        >>> tokenizer.inverse_transform(tokenizer.transform(y)).round().iloc[:3].tolist()
        [112.0, 118.0, 132.0]
        """
        self._check_fitted()
        return self._inverse_transform(X)

    def _inverse_transform(self, X: Any, y: Any = None) -> Any:
        frame = self._read(X, check_names=False)
        return _like(X, frame, self._history.decode(frame, _has_index(X), self._codec))

    def update(self, X: Any, y: Any = None, update_params: bool = True) -> Self:
        """Remember more rows. The bins never change, so that tokens keep their meaning.

        A row that is already known is replaced, and the rows after it stay.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows in time order, of one series or a panel.
        y : ignored
        update_params : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> DiffTokenizer().fit(y[:120]).update(y[120:]).is_fitted
        True
        """
        self._check_fitted()
        self._history = self._history.including(self._read(X), _has_index(X), is_replaying())
        return self

    def encode(self, X: Any) -> tuple[Any, Any]:
        """Turn any data into tokens, and keep no state.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows in time order, of one series or a panel.

        Returns
        -------
        tokens : Series, DataFrame or array
            Laid out as ``X`` is.
        starts : Series, DataFrame or array
            The first values of each series, which ``decode`` needs, and NaN for all the others.

        Examples
        --------
        >>> tokens, starts = tokenizer.encode(y + 1000)
        >>> starts.dropna().tolist()
        [1112.0]
        """
        self._check_fitted()
        frame = self._read(X)
        placed = Placed.describe(frame, _has_index(X))
        tokens, starts = self._codec.encode(placed.panel), self._codec.starts(placed.panel)
        return _like(X, frame, tokens[placed.rows]), _like(X, frame, starts[placed.rows])

    def decode(self, tokens: Any, starts: Any) -> Any:
        """Undo ``encode``.

        Parameters
        ----------
        tokens, starts : Series, DataFrame or array
            As ``encode`` gives. The tokens may go on beyond the rows of ``starts``.

        Returns
        -------
        Series, DataFrame or array
            Values within half a bin of the originals, laid out as the tokens are.

        Examples
        --------
        >>> tokenizer.decode(*tokenizer.encode(y + 1000)).round().iloc[:2].tolist()
        [1112.0, 1118.0]
        """
        self._check_fitted()
        frame, first = (self._read(x, check_names=False) for x in (tokens, starts))
        placed = Placed.describe(frame, _has_index(tokens))
        values = self._codec.decode(placed.panel, placed.align(first))
        return _like(tokens, frame, values[placed.rows])

    def _mashes(self) -> list[Mash]:
        orders = orders_for(self.order, self.n_features_in_)
        return [Mash(int(self.vocab_size), order, int(self.lag)) for order in orders]

    @property
    def _codec(self) -> Codec:
        return Codec(self._mashes(), self.bin_width_)

    def _read(self, X: Any, reset: bool = False, check_names: bool = True) -> pd.DataFrame:
        """Any input as a float64 frame, with scikit-learn's checks of it."""
        if _is_other_panel(X):
            X = convert_to(X, _FRAMES[1:])
        table = X.to_frame() if isinstance(X, pd.Series) else X
        if isinstance(table, pd.DataFrame):
            _check_numeric(table)
        options = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
        with warnings.catch_warnings():
            if isinstance(X, pd.Series) or not check_names:
                warnings.filterwarnings("ignore", "X (has|does not have valid) feature names")
            if isinstance(X, pd.Series) and not reset:  # its name need not be the fitted one
                table = table.to_numpy()
            values = validate_data(self, table, reset=reset, copy=reset, **options)
        if not _has_index(X):
            return pd.DataFrame(values, copy=False)
        return pd.DataFrame(values, X.index, pd.DataFrame(X).columns, copy=False)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise _NotFittedError("This DiffTokenizer has not been fitted yet. Call fit first.")

    def reset(self) -> Self:
        """Forget the fit, but not what scikit-learn has noted on this object.

        Returns
        -------
        self

        Examples
        --------
        >>> tokenizer.reset().is_fitted
        False
        """
        kept = {name: vars(self)[name] for name in _SKLEARN_STATE if name in vars(self)}
        super().reset()
        self.__dict__.update(kept)
        return self

    def __hash__(self) -> int:
        # ColumnTransformer looks its steps up in a set. sktime makes two tokenizers equal if their
        # parameters are, and those can change, so the class is all that a hash may depend on.
        return hash(type(self))

    def __sklearn_is_fitted__(self) -> bool:
        return self.is_fitted

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "attributes": to_plain(vars(self), _RECORDS)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        check_format(saved)
        self.__dict__.update(from_plain(saved["attributes"], _RECORDS))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [{}, {"vocab_size": 64, "order": 2, "lag": 2}]


class _NotFittedError(SklearnNotFittedError, SktimeNotFittedError):
    """Each library catches its own."""


def _check_numeric(frame: pd.DataFrame) -> None:
    for name, dtype in frame.infer_objects().dtypes.items():
        if not is_numeric_dtype(dtype):
            raise TypeError(
                f"Column {name!r} must hold numbers, not categorical or other values of type "
                f"{dtype}. Drop it, or convert it with pd.to_numeric."
            )


def _is_other_panel(X: Any) -> bool:
    """One of sktime's panel types that is not a frame with a MultiIndex."""
    if isinstance(X, pd.DataFrame):
        return not is_flat(X)
    is_list = isinstance(X, list) and len(X) > 0 and isinstance(X[0], pd.DataFrame)
    return is_list or (isinstance(X, np.ndarray) and X.ndim == 3)


def _has_index(X: Any) -> bool:
    return isinstance(X, pd.Series | pd.DataFrame) or _is_other_panel(X)


def _like(X: Any, frame: pd.DataFrame, values: ndarray) -> Any:
    if not _has_index(X):
        return values
    if isinstance(X, pd.Series):
        return pd.Series(values[:, 0], X.index, name=X.name)
    result = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    return convert_to(result, mtype(X, as_scitype="Panel")) if _is_other_panel(X) else result
