"""Declare the DeltaProduct forecaster. Its network is in ``networks/delta_product.py``."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.settings.family import Family
from skdelta.networks.delta_product import DeltaProductNetwork
from skdelta.rules import Depth, Flag, Rate, Size, real


@dataclass(kw_only=True, eq=False, repr=False)
class DeltaProductForecaster(NeuralForecaster):
    """A Gated DeltaProduct linear RNN with state weaving. It is the recommended default.

    One pass over the history and the known future gives every quantile of the whole horizon.
    All columns share the same weights, which serve any context, horizon or frequency.

    Parameters
    ----------
    d_model : int, default=64
        The width of the network: the number of features for each token.
    n_layers : int, default=2
        The number of recurrent blocks.
    n_heads : int, default=4
        The number of heads in a block, each with its own state. It must divide ``d_model``.
    patch_length : int, optional
        The number of time steps in each token. By default it is chosen from the length of the
        window and ``sp``. The paper uses 1.
    dropout : float, default=0.0
        The dropout rate on each block's residual branches.
    n_householder : int, default=2
        The number of delta-rule updates (Householder steps) of the state for each token.
    weaving : bool, default=True
        Whether each block starts from the final state of the block before it, so that early tokens
        can use information from later ones.
    expand_v : float, default=1.0
        The size of the value vectors, as a multiple of the size of the keys.
    conv_size : int, default=4
        The number of tokens that the short causal convolution spans.
    use_short_conv : bool, default=True
        Whether the queries, keys and values pass through that convolution.
    use_gate, use_forget_gate : bool, default=True
        Whether to gate each block's output, and whether to let the state decay over time.
    allow_neg_eigval : bool, default=True
        Whether an update may have negative eigenvalues, so that it can reflect the state as well as
        erase it.
    {shared}

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import DeltaProductForecaster
    >>> model = DeltaProductForecaster(max_steps=20, random_state=0)
    >>> model.fit(load_airline(), fh=[1, 2, 3]).predict_interval(coverage=0.8).shape
    (3, 2)
    """

    d_model: Size = 64
    n_layers: Depth = 2
    n_heads: Depth = 4
    patch_length: Size | None = None
    dropout: Rate = 0.0
    n_householder: Depth = 2
    weaving: Flag = True
    expand_v: Annotated[float, real("a number above 0, up to 16", lambda x: 0 < x <= 16)] = 1.0
    conv_size: Depth = 4
    use_short_conv: Flag = True
    use_gate: Flag = True
    use_forget_gate: Flag = True
    allow_neg_eigval: Flag = True

    _family = Family(DeltaProductNetwork, ("delta-product",), any_length=True)
    _published: ClassVar = {"patch_length": 1}

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameters of two tiny instances, for sktime's estimator checks."""
        tiny = {"d_model": 8, "n_heads": 2, "max_steps": 2, "batch_size": 4, "weights": None}
        return [tiny, tiny | {"n_layers": 1, "patch_length": 1, "use_gate": False, "dropout": 0.1}]
