"""The backbone is the frozen language model, held as plain data so that it can be saved.

It consists of a configuration, a tokenizer and arrays of weights. The transformers model is built
from these when it is first needed, so a saved forecaster needs no download.
"""

import json
import math
from dataclasses import dataclass, fields
from functools import cached_property
from inspect import signature
from typing import Any, Self

import torch
from numpy import ndarray
from torch import Tensor, nn

from skdelta.runtime import seeded

# Padding and caching are known to be exact for these families. Others take a plain forward pass.
CAUSAL = ("gpt2", "llama")
BIDIRECTIONAL = ("bert",)


def import_transformers() -> Any:
    """Import the optional transformers package, or say how to install it."""
    try:
        import transformers
    except ImportError as error:
        raise ImportError(
            "TimeLLMForecaster needs transformers. In skdelta's checkout, run: pip install '.[llm]'"
        ) from error
    return transformers


@dataclass(frozen=True, eq=False, repr=False)
class Backbone:
    """A frozen language model. It never changes, so copies of a forecaster share it."""

    config: str  # The transformers configuration, as JSON.
    tokenizer: str  # The tokenizer, as JSON.
    weights: dict[str, ndarray]  # These are float32, or the bits of bfloat16 held as int16.

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the fields, and none of the cached objects that are built from them."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def model(self, device: torch.device) -> Any:
        """Return the transformers model. On the CPU it shares the memory of ``weights``."""
        if device not in self._models:
            self._models[device] = self._build().to(device)
        return self._models[device]

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Return each text's token ids.

        Anything that looks like a special token is read as text.
        """
        return [self._tokenizer.encode(text, add_special_tokens=False).ids for text in texts]

    @cached_property
    def opening(self) -> list[int]:
        """Return the ids of the special tokens that the model expects before any text."""
        encoding = self._tokenizer.encode("a")
        return encoding.ids[: encoding.special_tokens_mask.index(0)]

    @cached_property
    def settings(self) -> Any:
        """Return the configuration as a transformers object."""
        settings = json.loads(self.config)
        return import_transformers().CONFIG_MAPPING[settings["model_type"]].from_dict(settings)

    @property
    def family(self) -> str:
        """Return the name of the model's architecture, such as "gpt2"."""
        return self.settings.model_type

    @property
    def max_length(self) -> float:
        """Return the most tokens that the model can read, which may be infinite."""
        limit = getattr(self.settings, "max_position_embeddings", None) or math.inf
        # Other families may reserve two positions, as RoBERTa does.
        return limit if self.family in CAUSAL + BIDIRECTIONAL else limit - 2

    @cached_property
    def vocabulary_basis(self) -> Tensor:
        """Return a matrix (M, M) whose rows span all linear combinations of the word embeddings.

        Any linear map over the vocabulary is then a map over these rows, of which there are far
        fewer. The matrix is the symmetric square root of the embeddings' second moment, which is
        unique.
        """
        words = self.model(torch.device("cpu")).get_input_embeddings().weight
        gram = sum((part.float().T @ part.float()).double() for part in words.split(4096))
        eigenvalues, eigenvectors = torch.linalg.eigh(gram / len(words))
        return (eigenvectors * eigenvalues.clamp(min=0).sqrt() @ eigenvectors.T).float()

    @cached_property
    def _models(self) -> dict[torch.device, nn.Module]:
        """Return the cache of the models that have been built, by device."""
        return {}

    @cached_property
    def _tokenizer(self) -> Any:
        """Build a tokenizer that neither pads nor truncates."""
        from tokenizers import Tokenizer

        tokenizer = Tokenizer.from_str(self.tokenizer)
        tokenizer.no_padding()
        tokenizer.no_truncation()
        tokenizer.encode_special_tokens = True
        return tokenizer

    def _build(self) -> nn.Module:
        """Build the model on the CPU, and give it the stored weights."""
        auto_model = import_transformers().AutoModel
        options = without_pooling(self.settings)
        with seeded(0), torch.device("cpu"):
            model = reading_part(auto_model.from_config(self.settings, **options))
        weights = {name: _as_tensor(array) for name, array in self.weights.items()}
        model.load_state_dict(weights, assign=True)
        return model.requires_grad_(False).eval()


def without_pooling(config: Any) -> dict[str, bool]:
    """Return the options that leave out the pooling layer, which is unused and often missing."""
    model_type = import_transformers().MODEL_MAPPING[type(config)]
    can_pool = (
        isinstance(model_type, type) and "add_pooling_layer" in signature(model_type).parameters
    )
    return {"add_pooling_layer": False} if can_pool else {}


def reading_part(model: Any) -> Any:
    """Return the encoder of an encoder-decoder model, and any other model whole."""
    return model.get_encoder() if model.config.is_encoder_decoder else model


def as_array(weight: Tensor) -> ndarray:
    """Copy a weight to numpy. numpy has no bfloat16, so that type's bits are held as int16."""
    return (weight.view(torch.int16) if weight.dtype == torch.bfloat16 else weight).numpy().copy()


def _as_tensor(array: ndarray) -> Tensor:
    """Undo ``as_array``, sharing the array's memory if it is writeable."""
    weight = torch.from_numpy(array if array.flags.writeable else array.copy())
    return weight.view(torch.bfloat16) if weight.dtype == torch.int16 else weight
