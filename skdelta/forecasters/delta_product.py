from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.settings.family import Family
from skdelta.networks.delta_product import DeltaProductNetwork
from skdelta.rules import Depth, Flag, Rate, Size, real


@dataclass(kw_only=True, eq=False, repr=False)
class DeltaProductForecaster(NeuralForecaster):
    """A Gated DeltaProduct linear RNN with state weaving. The recommended default.

    One pass over the history and the known future gives every quantile of the whole horizon.
    Columns share the weights, which do not depend on the context, horizon or frequency.

    Parameters
    ----------
    d_model : int, default=64
        Width of the network.
    n_layers : int, default=2
        Number of blocks.
    n_heads : int, default=4
        Heads in a block, each with its own state. Must divide ``d_model``.
    patch_length : int, optional
        Steps in a token; 1 is the published form. Chosen from the window and ``sp``.
    dropout : float, default=0.0
        Dropout on each block's branches.
    n_householder : int, default=2
        Writes to the state for each token.
    weaving : bool, default=True
        Start each block from the final state of the one before, so early tokens see late ones.
    expand_v : float, default=1.0
        Size of the values relative to the keys.
    conv_size : int, default=4
        Tokens that the short convolution spans.
    use_short_conv : bool, default=True
        If False, queries, keys and values skip that convolution.
    use_gate, use_forget_gate : bool, default=True
        Gate the output; let the state decay.
    allow_neg_eigval : bool, default=True
        Let a write reflect the state as well as erase it.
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
        tiny = {"d_model": 8, "n_heads": 2, "max_steps": 2, "batch_size": 4, "weights": None}
        return [tiny, tiny | {"n_layers": 1, "patch_length": 1, "use_gate": False, "dropout": 0.1}]
