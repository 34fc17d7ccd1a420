"""Offer DiffGPT's MASH tokens as a transformer that works in both scikit-learn and sktime.

This module checks the input, and gives each result the input's type and labels. The arithmetic is
in ``features/tokens/mash.py``, and ``features/tokens/history.py`` finds which known rows an input
continues.
"""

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
from skdelta.features.tokens.history import History
from skdelta.features.tokens.mash import Mash
from skdelta.features.tokens.placement import Placed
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

# These are sktime's names for a plain frame, a panel and a hierarchy.
_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# These are the records in a saved tokenizer, by the names under which they are saved.
_RECORDS: dict[str, type] = FRAME_RECORDS | {"history": History}
# scikit-learn sets these attributes from outside, as in ``set_output``, so a reset must keep them.
_SKLEARN_STATE = "_parent_callback_ctx", "_sklearn_output_config"


class DiffTokenizer(
    PickledByPublicName, OneToOneFeatureMixin, BaseTransformer, TransformerMixin, BaseEstimator
):
    """Turn series into integer tokens, and tokens back into series.

    A token is the change from an earlier value, counted in bins of equal width and shifted so that
    ``vocab_size / 2`` means no change. These are the MASH (multi-stage noise shaping) tokens that
    DiffGPT reads. Their rounding errors do not add up, so a restored series stays within half a bin
    of the original, however long it is.

    The first ``order * lag`` values of a series have nothing to be compared with, and get the token
    for no change. A missing value gets the token 0, and differences skip over it. A change that is
    too large for the vocabulary gets the outermost token, with a warning that it saturates, and
    later tokens make up the rest.

    Parameters
    ----------
    vocab_size : int, default=256
        The number of distinct tokens, which must be even. More tokens give narrower bins.
    order : int or list of int, default=1
        How many times to difference the series, for all columns or for each. With 0, the values
        themselves are binned.
    lag : int, default=1
        The number of steps that a difference spans. The seasonal period gives seasonal differences.

    Attributes
    ----------
    domain_ : ndarray
        The largest absolute difference in each column of the fitted data.
    bin_width_ : ndarray
        The width of a bin in each column, in the column's units. If a column's domain is 0, its
        bins are sized from its largest absolute value instead.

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
        self.vocab_size = vocab_size
        self.order = order
        self.lag = lag
        super().__init__()

    def fit(self, X: Any, y: Any = None) -> Self:
        """Set each column's bin width from its largest difference, and remember the series.

        The remembered rows let ``transform`` continue the series, and give ``inverse_transform``
        the level that tokens lack.

        Parameters
        ----------
        X : Series, DataFrame or array
            The values of one series or of a panel, in order of time.
        y : ignored
            Accepted so that the tokenizer fits into a pipeline.

        Returns
        -------
        self
            This tokenizer.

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
            warnings.warn(mash.no_headroom_warning, stacklevel=2)
        placed = Placed.on_own_grid(frame, _has_index(X))
        self.domain_, self.bin_width_ = Codec.measure(mashes, placed.panel)
        self._history = History(placed.schema, placed.panel)
        self._is_fitted = True
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """Turn values into tokens. Rows that follow the known ones continue from them.

        This method remembers nothing: the known rows are those given to ``fit`` and ``update``. If
        a series arrives in chunks, pass each chunk to ``update`` and then to ``transform``.

        With a time index, a chunk that skips rows gets an error or a warning. An array has no
        times, so it is taken to follow the last known row, unless it repeats known rows or lies far
        from where they end. If earlier chunks were not passed to ``update``, an array's first
        ``order * lag`` tokens are therefore measured from the wrong rows, usually with no warning.

        Parameters
        ----------
        X : Series, DataFrame or array
            The values of one series or of a panel, in order of time.
        y : ignored
            Accepted so that the tokenizer fits into a pipeline.

        Returns
        -------
        Series, DataFrame or array
            The tokens, from 0 to ``vocab_size - 1``, with the type, shape and labels of ``X``.

        Examples
        --------
        >>> tokenizer.transform(y).iloc[:3].tolist()
        [128, 136, 145]
        """
        self._check_fitted()
        frame = self._read(X)
        return _like(X, frame, self._history.encode(frame, _has_index(X), self._codec))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit the tokenizer to ``X``, and return the tokens of ``X``.

        Parameters
        ----------
        X : Series, DataFrame or array
            The values of one series or of a panel, in order of time.
        y : ignored
            Accepted so that the tokenizer fits into a pipeline.

        Returns
        -------
        Series, DataFrame or array
            The tokens, from 0 to ``vocab_size - 1``, with the type, shape and labels of ``X``.

        Examples
        --------
        >>> DiffTokenizer().fit_transform(y).shape
        (144,)
        """
        return self.fit(X, y).transform(X, y)

    def inverse_transform(self, X: Any, y: Any = None) -> Any:
        """Turn tokens back into values.

        Tokens hold only changes, so the level comes from the rows that ``fit`` and ``update`` have
        seen. To restore any other data, use ``encode`` and ``decode``.

        Parameters
        ----------
        X : Series, DataFrame or array
            The tokens of known rows, or tokens that continue them with no gap, such as a forecast.
        y : ignored
            Accepted so that the tokenizer fits into a pipeline.

        Returns
        -------
        Series, DataFrame or array
            The values, with the type, shape and labels of the tokens. Each is within half a bin of
            the original, except where tokens have saturated and not yet caught up.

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
        """Add rows to the remembered series, so that later rows can continue from them.

        A row whose time is already known is replaced, and the rows after it stay. An array is added
        at the end. The bins never change, so tokens keep their meaning.

        Parameters
        ----------
        X : Series, DataFrame or array
            The values of one series or of a panel, in order of time.
        y : ignored
            Accepted so that the tokenizer fits into a pipeline.
        update_params : ignored
            Accepted because sktime passes it.

        Returns
        -------
        self
            This tokenizer.

        Examples
        --------
        >>> DiffTokenizer().fit(y[:120]).update(y[120:]).is_fitted
        True
        """
        self._check_fitted()
        self._history = self._history.including(self._read(X), _has_index(X), is_replaying())
        return self

    def encode(self, X: Any) -> tuple[Any, Any]:
        """Turn a separate series into tokens, with the start values that are needed to decode them.

        This uses the fitted bins, but neither reads nor changes the remembered rows.

        Parameters
        ----------
        X : Series, DataFrame or array
            The values of one series or of a panel, in order of time.

        Returns
        -------
        tokens : Series, DataFrame or array
            The tokens, with the type, shape and labels of ``X``.
        starts : Series, DataFrame or array
            A copy of ``X`` that keeps only the first ``order * lag`` values of each series, and is
            NaN elsewhere.

        Examples
        --------
        >>> tokens, starts = tokenizer.encode(y + 1000)
        >>> starts.dropna().tolist()
        [1112.0]
        """
        self._check_fitted()
        frame = self._read(X)
        placed = Placed.on_own_grid(frame, _has_index(X))
        tokens = self._codec.encode(placed.panel)
        starts = self._codec.starts(placed.panel)
        return _like(X, frame, tokens[placed.rows]), _like(X, frame, starts[placed.rows])

    def decode(self, tokens: Any, starts: Any) -> Any:
        """Restore values from the tokens and the start values that ``encode`` returned.

        Parameters
        ----------
        tokens, starts : Series, DataFrame or array
            The two results of ``encode``. The tokens may go on beyond the rows of ``starts``.

        Returns
        -------
        Series, DataFrame or array
            The values, with the type, shape and labels of the tokens. Each is within half a bin of
            the original, except where tokens have saturated and not yet caught up.

        Examples
        --------
        >>> tokenizer.decode(*tokenizer.encode(y + 1000)).round().iloc[:2].tolist()
        [1112.0, 1118.0]
        """
        self._check_fitted()
        frame = self._read(tokens, check_names=False)
        starts_frame = self._read(starts, check_names=False)
        placed = Placed.on_own_grid(frame, _has_index(tokens))
        values = self._codec.decode(placed.panel, placed.align_starts(starts_frame))
        return _like(tokens, frame, values[placed.rows])

    def _mashes(self) -> list[Mash]:
        """Return the settings of each column's code."""
        orders = orders_for(self.order, self.n_features_in_)
        return [Mash(int(self.vocab_size), order, int(self.lag)) for order in orders]

    @property
    def _codec(self) -> Codec:
        return Codec(self._mashes(), self.bin_width_)

    def _read(self, X: Any, reset: bool = False, check_names: bool = True) -> pd.DataFrame:
        """Convert any input to a float64 frame, and run scikit-learn's checks on it.

        With ``reset``, the number and the names of the columns are recorded. Otherwise they are
        compared with the recorded ones.
        """
        if _is_other_panel(X):
            X = convert_to(X, _FRAMES[1:])
        table = X.to_frame() if isinstance(X, pd.Series) else X
        if isinstance(table, pd.DataFrame):
            _check_numeric(table)
        options = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
        with warnings.catch_warnings():
            if isinstance(X, pd.Series) or not check_names:
                warnings.filterwarnings("ignore", "X (has|does not have valid) feature names")
            if isinstance(X, pd.Series) and not reset:
                # The name of a series need not be the fitted one.
                table = table.to_numpy()
            values = validate_data(self, table, reset=reset, copy=reset, **options)
        if not _has_index(X):
            return pd.DataFrame(values, copy=False)
        return pd.DataFrame(values, X.index, pd.DataFrame(X).columns, copy=False)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise _NotFittedError("This DiffTokenizer has not been fitted yet. Call fit first.")

    def reset(self) -> Self:
        """Forget the fit. The parameters, and any choice made with ``set_output``, are kept.

        Returns
        -------
        self
            This tokenizer.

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
        """Return the parameter sets with which sktime's checks build the tokenizer."""
        return [{}, {"vocab_size": 64, "order": 2, "lag": 2}]


class _NotFittedError(SklearnNotFittedError, SktimeNotFittedError):
    """An error that both scikit-learn and sktime recognise as their ``NotFittedError``."""


def _check_numeric(frame: pd.DataFrame) -> None:
    """Raise an error that names the first column that does not hold numbers."""
    for name, dtype in frame.infer_objects().dtypes.items():
        if not is_numeric_dtype(dtype):
            raise TypeError(
                f"Column {name!r} must hold numbers, not categorical or other values of type "
                f"{dtype}. Drop it, or convert it with pd.to_numeric."
            )


def _is_other_panel(X: Any) -> bool:
    """Say whether the input is one of sktime's panel types other than a frame with a MultiIndex."""
    if isinstance(X, pd.DataFrame):
        return not is_flat(X)
    is_list = isinstance(X, list) and len(X) > 0 and isinstance(X[0], pd.DataFrame)
    return is_list or (isinstance(X, np.ndarray) and X.ndim == 3)


def _has_index(X: Any) -> bool:
    """Say whether the input labels its rows, which a plain array does not."""
    return isinstance(X, pd.Series | pd.DataFrame) or _is_other_panel(X)


def _like(X: Any, frame: pd.DataFrame, values: ndarray) -> Any:
    """Give values the type and the labels of the input ``X``, which was read as ``frame``."""
    if not _has_index(X):
        return values
    if isinstance(X, pd.Series):
        return pd.Series(values[:, 0], X.index, name=X.name)
    result = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    return convert_to(result, mtype(X, as_scitype="Panel")) if _is_other_panel(X) else result
