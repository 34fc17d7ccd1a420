"""This network is an LSTM with temporal pattern attention (Shih, Sun and Lee 2019).

1. An LSTM reads the context's patches.
2. Convolutional filters look for temporal patterns in each unit of its hidden states.
3. The last hidden state attends over those units, with sigmoid weights, so that several can count
   at once. The result is a summary of the past, from which each future step's features are decoded.
4. A linear autoregression on the latest steps is added to the quantiles.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import Dropout, HorizonFeatures, PatchEmbedding, zeroed


class PatternAttention(nn.Module):
    """Attention over the units (rows) of the hidden state, and not over time.

    Each filter spans all ``n_earlier`` earlier states and ``filter_size`` neighbouring units, so
    there are M - filter_size + 1 rows.
    """

    def __init__(self, width: int, n_earlier: int, n_filters: int, filter_size: int) -> None:
        super().__init__()
        self.filters = nn.Conv1d(n_earlier, n_filters, filter_size)
        self.query = nn.Linear(width, n_filters, bias=False)
        self.join = nn.Linear(width + n_filters, width)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Map hidden states (B, T, M) to a summary (B, M) and the attention weights (B, rows)."""
        earlier = states[:, :-1].relu()
        last = states[:, -1]
        patterns = self.filters(earlier).relu()  # (B, filters, rows)
        weights = (self.query(last)[:, None] @ patterns).sigmoid()
        attended = (weights * patterns).sum(dim=-1)
        return self.join(torch.cat([last, attended], dim=1)), weights[:, 0]


class TPALSTMNetwork(QuantileNetwork):
    """The LSTM, its attention and the autoregression. ``TPALSTMForecaster`` has the parameters."""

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
        self.input_dropout = Dropout(dropout)
        self.output_dropout = Dropout(dropout)
        self.features = HorizonFeatures(d_model, self.embed, layout)
        self.ar_length = min(ar_length, layout.context_length)
        if self.ar_length:
            self.autoregression = zeroed(
                nn.Linear(self.ar_length, layout.prediction_length, bias=False)
            )
        # The autoregression reads what is forecast: changes over a season, or standardised values.
        ar_input = "seasonal_change" if layout.pipeline.seasonal_framing else "value"
        self.ar_feature = layout.inputs.steps.index(ar_input)

    def attend(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """Map the context's tokens (B, T, M) to a summary (B, M) and attention weights (B, rows).

        Without attention the summary is the last hidden state, and there are no rows.
        """
        states, _ = self.lstm(self.input_dropout(past.relu()))
        if self.attention is None:
            return states[:, -1], states.new_zeros(len(states), 0)
        if past.shape[1] == 1:
            # A context of one token has only the initial state, which is zero, before it.
            states = pad(states, (0, 0, 1, 0))
        return self.attention(states)

    def forward(self, batch: ValueBatch) -> Tensor:
        """Return the features (B, H, D, E) of each future step."""
        past, future = self.embed(batch)
        summary, _ = self.attend(past)
        return self.features(self.output_dropout(summary), future)

    def quantiles(self, batch: ValueBatch) -> Tensor:
        """Forecast the head's quantiles (B, W, D, Q), and shift them by the autoregression."""
        quantiles = super().quantiles(batch)
        if not self.ar_length:
            return quantiles
        recent = batch.steps[:, batch.context_length - self.ar_length : batch.context_length]
        linear_forecast = self.autoregression(recent[..., self.ar_feature].mT / self.ar_length**0.5)
        return quantiles + batch.select_wanted(linear_forecast.mT)[..., None]
