"""This network is a stack of Gated DeltaProduct blocks, with TempoPFN's state weaving.

It is a linear recurrent network; ``delta_block`` gives the recurrence. Its tokens are patches of
the context, followed by patches of the future.

With state weaving, each block starts from the final state of the block before it. That lets a token
draw on later ones, such as future covariates, although each block is causal.
"""

import torch
from torch import Tensor, nn

from skdelta.kernels.norm import rms_normalize
from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.delta_block import Block, GatedDeltaProduct
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    PatchEmbedding,
    StepFeatures,
    bfloat16_autocast,
)


class DeltaProductNetwork(QuantileNetwork):
    """A stack of blocks that reads the context's patches and then the future's, in one pass.

    ``DeltaProductForecaster`` documents the parameters.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        d_model: int,
        n_layers: int,
        n_heads: int,
        patch_length: int,
        dropout: float,
        weaving: bool,
        n_householder: int,
        expand_v: float,
        conv_size: int,
        use_gate: bool,
        use_forget_gate: bool,
        allow_neg_eigval: bool,
        use_short_conv: bool = True,
    ) -> None:
        super().__init__(layout)
        options = n_householder, expand_v, conv_size, use_gate, use_forget_gate, allow_neg_eigval
        self.weaving = weaving
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        self.blocks = nn.ModuleList(
            Block(GatedDeltaProduct(d_model, n_heads, *options, use_short_conv), d_model, dropout)
            for _ in range(n_layers)
        )
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)
        self.setting = None  # This layer adds the window's statistics to every token.
        if layout.pipeline.is_pretrained:
            self.setting = nn.Linear(len(layout.inputs.statistics), d_model, bias=False)

    def mix(self, tokens: Tensor, n_wanted: int) -> Tensor:
        """Run the blocks over (B, T, M), and return the last ``n_wanted`` tokens."""
        state = None
        for block in self.blocks:
            # Only the last block may skip the outputs that are not wanted.
            first = tokens.shape[1] - n_wanted if block is self.blocks[-1] else 0
            tokens, state = block(tokens, state if self.weaving else None, first)
        return tokens

    def forward(self, batch: ValueBatch) -> Tensor:
        """Return the features (B, H, D, E) of each future step."""
        embed = self.embed
        n_numbers = len(batch) * (embed.n_past + embed.n_future) * len(embed.future)
        # The recurrent state and the residual stream stay in float32.
        with bfloat16_autocast(self.training, n_numbers):
            tokens = torch.cat(embed(batch), dim=1)
            if self.setting is not None:
                tokens = tokens + self.setting(batch.statistics)
            tokens = self.mix(tokens, embed.n_future)
            step_features = self.features.unpack(rms_normalize(tokens), batch.horizon)
        return step_features.to(tokens.dtype)
