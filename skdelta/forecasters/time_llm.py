"""Declare the Time-LLM forecaster. Its network is in ``networks/time_llm/``."""

from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from typing import Any, ClassVar, Literal

from skdelta.features.windows import WindowSource
from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.networks.base import Layout
from skdelta.networks.time_llm.loading import load_backbone
from skdelta.networks.time_llm.network import TimeLLMNetwork
from skdelta.networks.time_llm.tiny_backbones import tiny_backbone
from skdelta.rules import Depth, Flag, Rate, Size


class _TimeLLMFamily(Family):
    """A family that also loads the language model, and checks the stride of the patches."""

    def settings(self, parameters: Any, source: WindowSource) -> Settings:
        """Return the network's settings, with the loaded language model in place of its name."""
        settings = super().settings(parameters, source)
        if (parameters.stride or 1) > settings["patch_length"]:
            raise ValueError(
                f"stride ({parameters.stride}) would skip steps. Keep it at most patch_length "
                f"({settings['patch_length']})."
            )
        backbone = load_backbone(
            settings.pop("llm"), settings.pop("llm_layers"), settings.pop("llm_dtype")
        )
        return settings | {"backbone": backbone}

    def resolved(self, settings: Settings, layout: Layout) -> Settings:
        """Return the settings with each None replaced by the value that the network would use."""
        head_size = settings["d_model"] // settings["n_heads"]
        automatic = {"stride": settings["patch_length"], "key_size": head_size}
        unset = {name: value for name, value in automatic.items() if settings.get(name) is None}
        return settings | unset


@dataclass(kw_only=True, eq=False, repr=False)
class TimeLLMForecaster(NeuralForecaster):
    """A frozen language model that reads a short prompt and then patches of the series.

    It needs the ``llm`` extra. A fitted forecaster holds the language model, and saves it too.

    Parameters
    ----------
    llm : str or path, default="openai-community/gpt2"
        The language model: a Hugging Face hub name, a local folder or a GGUF file. Any text model
        that accepts embeddings as its input will do.
    llm_layers : int, default=2
        The number of the language model's first layers to keep.
    llm_dtype : "float32" or "bfloat16", default="float32"
        The language model's precision. bfloat16 halves the memory, but is slow on older processors.
    description : str, default=""
        A description of the data in words, which begins the prompt.
    prompt : bool, default=True
        Whether to use a prompt. If False, the model reads only the patches, which is faster.
    reprogramming : bool, default=True
        Whether the patches attend to text prototypes. If False, a linear layer maps them to the
        language model's width.
    d_model : int, default=32
        The width of a patch's embedding and of the reprogramming layer.
    n_heads : int, default=2
        The number of heads in the reprogramming layer. It must divide ``d_model``.
    d_ff : int, default=32
        The number of features of the language model's output that the head reads.
    n_prototypes : int, default=1000
        The number of text prototypes, which are learnt mixtures of word embeddings.
    patch_length, stride : int, optional
        The number of steps in a patch, and between the starts of two patches. By default they are
        chosen from the length of the window and ``sp``, with no overlap. The paper uses 16 and 8.
    dropout : float, default=0.0
        The dropout rate before the head.
    attention_dropout : float, default=0.0
        The dropout rate on the reprogramming layer's attention weights.
    key_size : int, optional
        The size of the keys in each head of that layer. The default is ``d_model / n_heads``.
    {shared}

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import TimeLLMForecaster
    >>> model = TimeLLMForecaster(description="Monthly airline passengers.")
    >>> model.fit(load_airline(), fh=[1, 2, 3]).predict().shape  # doctest: +SKIP
    (3,)
    """

    llm: str | PathLike = "openai-community/gpt2"
    llm_layers: Depth = 2
    llm_dtype: Literal["float32", "bfloat16"] = "float32"
    description: str = ""
    prompt: Flag = True
    reprogramming: Flag = True
    d_model: Size = 32
    n_heads: Depth = 2
    d_ff: Size = 32
    n_prototypes: Size = 1000
    patch_length: Size | None = None
    stride: Size | None = None
    dropout: Rate = 0.0
    attention_dropout: Rate = 0.0
    key_size: Size | None = None
    batch_size: Size = 32

    _tags: ClassVar = {"python_dependencies": ["transformers"]}
    _family = _TimeLLMFamily(
        TimeLLMNetwork,
        ("head",),
        adjustable=("dropout", "attention_dropout", "description"),
        n_tokens=16,
        effort=0.2,
        adaptation_steps=16,
    )
    _published: ClassVar = {"patch_length": 16, "stride": 8, "calendar": False}

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameters of two tiny instances, for sktime's estimator checks."""
        tiny = {"d_model": 8, "d_ff": 8, "n_prototypes": 8, "max_steps": 2, "batch_size": 4}
        # Without transformers nothing can be fitted, so a plain name is enough.
        build = tiny_backbone if find_spec("transformers") else str
        return [
            tiny | {"llm": build("llama"), "llm_layers": 1},
            tiny | {"llm": build("bert"), "patch_length": 4, "stride": 2, "description": "Test."},
        ]
