"""The trained layers around the backbone."""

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
    """Cross-attention from patches to prototypes, which are learnt mixes of word embeddings."""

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
        width, self.n_heads = len(basis), n_heads
        # The layers work at unit size, and the output returns to the size of a word's embedding.
        self.word_size = _word_size(basis)
        self.basis: Tensor
        self.register_buffer("basis", basis / self.word_size, persistent=False)
        self.vocabulary_map = nn.Parameter(torch.randn(n_prototypes, width))
        inner = n_heads * key_size if key_size else d_model
        self.query, self.output = nn.Linear(d_model, inner), nn.Linear(inner, width)
        self.key, self.value = (nn.Linear(width, inner, bias=False) for _ in range(2))
        self.dropout = Dropout(dropout)
        self._cached: tuple[list[tuple[int, int]], tuple[Tensor, ...]] | None = None

    def forward(self, patches: Tensor) -> Tensor:
        query = split_heads(self.query(patches).flatten(0, 1)[None], self.n_heads)
        key, value = self._memory() if self.training else self._cached_memory()
        # Random prototypes average out, so the mix is scaled back up.
        mixed = attend(query, key, value, self.dropout) * len(self.vocabulary_map) ** 0.25
        return self.word_size * self.output(merge_heads(mixed).view(*patches.shape[:2], -1))

    def _memory(self) -> tuple[Tensor, ...]:
        """The prototypes' keys and values. Multiplying from the right skips forming them."""
        return tuple(
            split_heads((self.vocabulary_map @ (self.basis @ f.weight.T))[None], self.n_heads)
            for f in (self.key, self.value)
        )

    def _cached_memory(self) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled():
            return self._memory()
        version = [(weight.data_ptr(), weight._version) for weight in self.parameters()]
        if self._cached is None or self._cached[0] != version:
            self._cached = version, self._memory()
        return self._cached[1]


class Projection(nn.Linear):
    """Stands in for the reprogramming: a linear map from patches to the language model's width."""

    def __init__(self, basis: Tensor, d_model: int) -> None:
        super().__init__(d_model, len(basis))
        self.word_size = _word_size(basis)

    def forward(self, patches: Tensor) -> Tensor:
        return self.word_size * super().forward(patches)


def _word_size(basis: Tensor) -> float:
    """The root mean square of an entry of the word embeddings."""
    return float(basis.square().sum().div(len(basis)).sqrt())


class TimeLLMNetwork(QuantileNetwork):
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
        if d_ff > (width := backbone.settings.hidden_size):
            raise ValueError(f"d_ff ({d_ff}) must be at most the width of the llm ({width}).")
        self.d_ff, self.prompts, length = d_ff, prompt, layout.context_length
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
        self.reader.check_length(prompt * n_statistics, self.embed.n_past)
        self.dropout = Dropout(dropout)
        self.features = HorizonFeatures(self.embed.n_past * d_ff, self.embed, layout)

    def forward(self, batch: ValueBatch) -> Tensor:
        past, future = self.embed(batch)
        # torch.compile gains nothing on text, and would trace again for each length of prompt.
        read = torch.compiler.disable(self._read) if torch.compiler.is_compiling() else self._read
        states = read(self.reprogram(past), batch.steps[:, : batch.context_length, 0])
        summary = self.dropout(states[..., : self.d_ff].flatten(1))
        return self.features(summary * self.embed.n_past**-0.5, future)

    def _read(self, patches: Tensor, steps: Tensor) -> Tensor:
        windows = steps[..., 0].masked_fill(steps[..., 3] > 0, torch.nan).cpu().numpy()
        return self.reader(patches, statistics_texts(windows) if self.prompts else None)
