"""This module holds Time-LLM's trained layers, which surround the frozen language model.

1. The context is cut into patches, and each is embedded.
2. Reprogramming maps each patch into the space of word embeddings, by cross-attention to some
   prototypes. A prototype is a learnt linear combination of the vocabulary's embeddings.
3. The language model reads a text prompt and then those patches.
4. The first ``d_ff`` numbers of its output at each patch are joined into one summary, from which
   each future step's features are decoded.
"""

import torch
from torch import Tensor, nn

from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    Dropout,
    HorizonFeatures,
    PatchEmbedding,
    attend,
    merge_heads,
    split_heads,
)
from skdelta.networks.time_llm.backbone import Backbone
from skdelta.networks.time_llm.prompt import longest_statistics_text, statistics_texts, task_text
from skdelta.networks.time_llm.reader import Reader


class Reprogramming(nn.Module):
    """Cross-attention from patches to prototypes, which are learnt mixes of word embeddings.

    ``basis`` is ``Backbone.vocabulary_basis``, which stands in for the whole vocabulary.
    """

    def __init__(
        self,
        basis: Tensor,
        n_prototypes: int,
        d_model: int,
        n_heads: int,
        key_size: int | None = None,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        width = len(basis)
        self.n_heads = n_heads
        # The layers work at unit size, and the output returns to the size of a word's embedding.
        self.word_size = _word_size(basis)
        self.basis: Tensor
        self.register_buffer("basis", basis / self.word_size, persistent=False)
        self.vocabulary_map = nn.Parameter(torch.randn(n_prototypes, width))
        attention_width = n_heads * key_size if key_size else d_model
        self.query = nn.Linear(d_model, attention_width)
        self.output = nn.Linear(attention_width, width)
        self.key = nn.Linear(width, attention_width, bias=False)
        self.value = nn.Linear(width, attention_width, bias=False)
        self.dropout = Dropout(dropout)
        self._cached: tuple[list[tuple[int, int]], tuple[Tensor, ...]] | None = None

    def forward(self, patches: Tensor) -> Tensor:
        """Map patches (B, T, M) to embeddings (B, T, width) that the language model can read."""
        # All windows attend to the same prototypes, so their patches form one sequence.
        query = split_heads(self.query(patches).flatten(0, 1)[None], self.n_heads)
        key, value = self._keys_and_values() if self.training else self._cached_keys_and_values()
        # Random prototypes average out, so the mix is scaled back up.
        mixed = attend(query, key, value, self.dropout) * len(self.vocabulary_map) ** 0.25
        return self.word_size * self.output(merge_heads(mixed).view(*patches.shape[:2], -1))

    def _keys_and_values(self) -> tuple[Tensor, ...]:
        """Return the prototypes' keys and values, each (1, A, prototypes, K).

        Multiplying from the right avoids forming the prototypes themselves, which are wide.
        """
        return tuple(
            split_heads((self.vocabulary_map @ (self.basis @ layer.weight.T))[None], self.n_heads)
            for layer in (self.key, self.value)
        )

    def _cached_keys_and_values(self) -> tuple[Tensor, ...]:
        """Return the keys and values, which are computed again only if a weight has changed."""
        if torch.is_grad_enabled():
            return self._keys_and_values()
        version = [(weight.data_ptr(), weight._version) for weight in self.parameters()]
        if self._cached is None or self._cached[0] != version:
            self._cached = version, self._keys_and_values()
        return self._cached[1]


class Projection(nn.Linear):
    """A linear map from patches to the language model's width, in place of reprogramming."""

    def __init__(self, basis: Tensor, d_model: int) -> None:
        super().__init__(d_model, len(basis))
        self.word_size = _word_size(basis)

    def forward(self, patches: Tensor) -> Tensor:
        return self.word_size * super().forward(patches)


def _word_size(basis: Tensor) -> float:
    """Return the root mean square of an entry of the word embeddings."""
    return float(basis.square().sum().div(len(basis)).sqrt())


class TimeLLMNetwork(QuantileNetwork):
    """The whole of Time-LLM. ``TimeLLMForecaster`` documents the parameters."""

    def __init__(
        self,
        layout: Layout,
        *,
        backbone: Backbone,
        description: str,
        prompt: bool,
        d_model: int,
        n_heads: int,
        d_ff: int,
        n_prototypes: int,
        patch_length: int,
        stride: int | None,
        dropout: float,
        attention_dropout: float = 0.0,
        key_size: int | None = None,
        reprogramming: bool = True,
    ) -> None:
        super().__init__(layout)
        width = backbone.settings.hidden_size
        if d_ff > width:
            raise ValueError(f"d_ff ({d_ff}) must be at most the width of the llm ({width}).")
        self.d_ff = d_ff
        self.uses_prompt = prompt
        length = layout.context_length
        self.embed = PatchEmbedding(layout, patch_length, d_model, stride)
        basis = backbone.vocabulary_basis
        self.reprogram = (
            Reprogramming(basis, n_prototypes, d_model, n_heads, key_size, attention_dropout)
            if reprogramming
            else Projection(basis, d_model)
        )
        task = task_text(description, length, layout.prediction_length)
        self.reader = Reader(backbone, task if prompt else None)
        n_statistics = len(backbone.encode([longest_statistics_text(length)])[0])
        self.reader.check_length(n_statistics if prompt else 0, self.embed.n_past)
        self.dropout = Dropout(dropout)
        self.features = HorizonFeatures(self.embed.n_past * d_ff, self.embed, layout)

    def forward(self, batch: ValueBatch) -> Tensor:
        """Return the features (B, H, D, E) of each future step."""
        past, future = self.embed(batch)
        # torch.compile gains nothing on text, and would trace again for each length of prompt.
        read = torch.compiler.disable(self._read) if torch.compiler.is_compiling() else self._read
        states = read(self.reprogram(past), batch.steps[:, : batch.context_length, 0])
        summary = self.dropout(states[..., : self.d_ff].flatten(1))
        return self.features(summary * self.embed.n_past**-0.5, future)

    def _read(self, patches: Tensor, steps: Tensor) -> Tensor:
        """Run the language model over the prompt and the patches (B, T, width).

        The prompt describes ``steps`` (B, L, inputs), the context's features.
        """
        values = steps[..., 0]
        is_missing = steps[..., 3] > 0
        windows = values.masked_fill(is_missing, torch.nan).cpu().numpy()
        return self.reader(patches, statistics_texts(windows) if self.uses_prompt else None)
