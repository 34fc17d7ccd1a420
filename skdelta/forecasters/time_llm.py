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
    def settings(self, given: Any, source: WindowSource) -> Settings:
        settings = super().settings(given, source)
        if (given.stride or 1) > settings["patch_length"]:
            raise ValueError(
                f"stride ({given.stride}) would skip steps. Keep it at most patch_length "
                f"({settings['patch_length']})."
            )
        backbone = load_backbone(*(settings.pop(x) for x in ("llm", "llm_layers", "llm_dtype")))
        return settings | {"backbone": backbone}

    def spelled_out(self, settings: Settings, layout: Layout) -> Settings:
        head_size = settings["d_model"] // settings["n_heads"]
        automatic = {"stride": settings["patch_length"], "key_size": head_size}
        return settings | {k: x for k, x in automatic.items() if settings.get(k) is None}


@dataclass(kw_only=True, eq=False, repr=False)
class TimeLLMForecaster(NeuralForecaster):
    """A frozen language model that reads a short prompt and then patches of the series.

    Needs the ``llm`` extra. A fitted forecaster holds the model, and saves it with itself.

    Parameters
    ----------
    llm : str or path, default="openai-community/gpt2"
        A hub name, a local folder or a GGUF file, of any text model that accepts embeddings.
    llm_layers : int, default=2
        Its first layers, which are kept.
    llm_dtype : "float32" or "bfloat16", default="float32"
        Its precision. bfloat16 halves the memory, but is slow on older processors.
    description : str, default=""
        What the data are, in words, to begin the prompt.
    prompt : bool, default=True
        If False the model reads the patches alone, which is faster.
    reprogramming : bool, default=True
        If False, a linear layer takes the patches to the model's width, with no prototypes.
    d_model : int, default=32
        Width of a patch's embedding and of the reprogramming layer.
    n_heads : int, default=2
        Heads of the reprogramming layer. Must divide ``d_model``.
    d_ff : int, default=32
        Features of the language model's output that the head reads.
    n_prototypes : int, default=1000
        Mixes of word embeddings that the patches attend to.
    patch_length, stride : int, optional
        Steps in a patch, and between patches; 16 and 8 are the published form. Chosen from the
        window and ``sp``, with no overlap.
    dropout : float, default=0.0
        Dropout before the head.
    attention_dropout : float, default=0.0
        Dropout on the reprogramming layer's attention weights.
    key_size : int, optional
        Of each of that layer's heads. ``d_model / n_heads``.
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
        tiny = {"d_model": 8, "d_ff": 8, "n_prototypes": 8, "max_steps": 2, "batch_size": 4}
        build = tiny_backbone if find_spec("transformers") else str
        return [
            tiny | {"llm": build("llama"), "llm_layers": 1},
            tiny | {"llm": build("bert"), "patch_length": 4, "stride": 2, "description": "Test."},
        ]
