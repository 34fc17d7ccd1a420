"""An LSTM with temporal pattern attention (Shih, Sun and Lee 2019)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import Dropout, HorizonFeatures, PatchEmbedding, zeroed


class PatternAttention(nn.Module):
    """Attends over the rows of the hidden state, not over time."""

    def __init__(self, width: int, n_earlier: int, n_filters: int, filter_size: int) -> None:
        super().__init__()
        self.filters = nn.Conv1d(n_earlier, n_filters, filter_size)
        self.query = nn.Linear(width, n_filters, bias=False)
        self.join = nn.Linear(width + n_filters, width)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden states (B, T, M) to a summary (B, M) and the weights (B, rows)."""
        earlier, last = states[:, :-1].relu(), states[:, -1]
        patterns = self.filters(earlier).relu()  # (B, filters, rows)
        weights = (self.query(last)[:, None] @ patterns).sigmoid()
        attended = (weights * patterns).sum(dim=-1)
        return self.join(torch.cat([last, attended], dim=1)), weights[:, 0]


class TPALSTMNetwork(QuantileNetwork):
    def __init__(
        self,
        layout: Layout,
        *,
        d_model: int,
        n_layers: int,
        patch_length: int,
        dropout: float,
        n_filters: int,
        filter_size: int,
        ar_length: int,
        use_attention: bool = True,
    ) -> None:
        super().__init__(layout)
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        self.lstm = nn.LSTM(d_model, d_model, n_layers, batch_first=True)
        self.attention = None
        if use_attention:
            n_earlier = max(self.embed.n_past - 1, 1)
            self.attention = PatternAttention(d_model, n_earlier, n_filters, filter_size)
        self.input_dropout, self.output_dropout = Dropout(dropout), Dropout(dropout)
        self.features = HorizonFeatures(d_model, self.embed, layout)
        self.ar_length = min(ar_length, layout.context_length)
        if self.ar_length:
            self.autoregression = zeroed(nn.Linear(self.ar_length, layout.prediction_length, False))
        # It reads what is being forecast: changes over a season, or standardised values.
        ar_input = "seasonal_change" if layout.pipeline.seasonal_framing else "value"
        self.ar_feature = layout.inputs.steps.index(ar_input)

    def attend(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """Tokens (B, T, M) to a summary (B, M) and the attention's weights (B, rows), if any."""
        states = self.lstm(self.input_dropout(past.relu()))[0]
        if self.attention is None:
            return states[:, -1], states.new_zeros(len(states), 0)
        # A context of one token has only the initial state before it.
        return self.attention(pad(states, (0, 0, 1, 0)) if past.shape[1] == 1 else states)

    def forward(self, batch: ValueBatch) -> Tensor:
        past, future = self.embed(batch)
        return self.features(self.output_dropout(self.attend(past)[0]), future)

    def quantiles(self, batch: ValueBatch) -> Tensor:
        quantiles = super().quantiles(batch)
        if not self.ar_length:
            return quantiles
        recent = batch.steps[:, batch.context_length - self.ar_length : batch.context_length]
        linear = self.autoregression(recent[..., self.ar_feature].mT / self.ar_length**0.5)
        return quantiles + batch.wanted(linear.mT)[..., None]
