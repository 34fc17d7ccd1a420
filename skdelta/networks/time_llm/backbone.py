"""A frozen language model, held as plain data so that it saves with the forecaster."""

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

# Families whose padding and caching are known to be exact. Others take a plain forward pass.
CAUSAL, BIDIRECTIONAL = ("gpt2", "llama"), ("bert",)


def import_transformers() -> Any:
    try:
        import transformers
    except ImportError as error:
        raise ImportError(
            "TimeLLMForecaster needs transformers. In skdelta's checkout, run: pip install '.[llm]'"
        ) from error
    return transformers


@dataclass(frozen=True, eq=False, repr=False)
class Backbone:
    """Never changes, so copies of a forecaster share it."""

    config: str  # JSON
    tokenizer: str  # JSON
    weights: dict[str, ndarray]  # float32, or the bits of bfloat16 as int16

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def model(self, device: torch.device) -> Any:
        """The transformers model. On the CPU it shares the memory of ``weights``."""
        if device not in self._models:
            self._models[device] = self._build().to(device)
        return self._models[device]

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Token ids, with anything that looks like a special token read as text."""
        return [self._tokenizer.encode(text, add_special_tokens=False).ids for text in texts]

    @cached_property
    def opening(self) -> list[int]:
        """The special tokens that the model expects first."""
        encoding = self._tokenizer.encode("a")
        return encoding.ids[: encoding.special_tokens_mask.index(0)]

    @cached_property
    def settings(self) -> Any:
        settings = json.loads(self.config)
        return import_transformers().CONFIG_MAPPING[settings["model_type"]].from_dict(settings)

    @property
    def family(self) -> str:
        return self.settings.model_type

    @property
    def max_length(self) -> float:
        limit = getattr(self.settings, "max_position_embeddings", None) or math.inf
        return limit if self.family in CAUSAL + BIDIRECTIONAL else limit - 2  # as RoBERTa reserves

    @cached_property
    def vocabulary_basis(self) -> Tensor:
        """(M, M): rows that are mixes of the word embeddings, and span all such mixes.

        Any linear map over the vocabulary is a map over these rows, of which there are far fewer.
        They are the symmetric root of the embeddings' second moment, which is unique.
        """
        words = self.model(torch.device("cpu")).get_input_embeddings().weight
        moment = sum((part.float().T @ part.float()).double() for part in words.split(4096))
        sizes, directions = torch.linalg.eigh(moment / len(words))
        return (directions * sizes.clamp(min=0).sqrt() @ directions.T).float()

    @cached_property
    def _models(self) -> dict[torch.device, nn.Module]:
        return {}

    @cached_property
    def _tokenizer(self) -> Any:
        from tokenizers import Tokenizer

        tokenizer = Tokenizer.from_str(self.tokenizer)
        tokenizer.no_padding()
        tokenizer.no_truncation()
        tokenizer.encode_special_tokens = True
        return tokenizer

    def _build(self) -> nn.Module:
        auto, extra = import_transformers().AutoModel, without_pooling(self.settings)
        with seeded(0), torch.device("cpu"):
            model = reading_part(auto.from_config(self.settings, **extra))
        weights = {name: _as_tensor(array) for name, array in self.weights.items()}
        model.load_state_dict(weights, assign=True)
        return model.requires_grad_(False).eval()


def without_pooling(config: Any) -> dict[str, bool]:
    """Options that leave out a layer which is never read, and which many files lack."""
    kinds = import_transformers().MODEL_MAPPING[type(config)]
    has_one = isinstance(kinds, type) and "add_pooling_layer" in signature(kinds).parameters
    return {"add_pooling_layer": False} if has_one else {}


def reading_part(model: Any) -> Any:
    return model.get_encoder() if model.config.is_encoder_decoder else model


def as_array(weight: Tensor) -> ndarray:
    return (weight.view(torch.int16) if weight.dtype == torch.bfloat16 else weight).numpy().copy()


def _as_tensor(array: ndarray) -> Tensor:
    weight = torch.from_numpy(array if array.flags.writeable else array.copy())
    return weight.view(torch.bfloat16) if weight.dtype == torch.int16 else weight
