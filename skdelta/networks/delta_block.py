"""This module defines one block of Gated DeltaProduct (Siems et al. 2025).

It is a linear recurrent network. Each head keeps a matrix S (K, V) as its state. At each token the
state decays by a forget gate g, takes ``n_householder`` steps of the delta rule, and is read with a
query q:

    S = g * S
    S = S + beta * k (v - S'k)'      for each of the token's keys k and values v
    output = S'q

A step of the delta rule multiplies S by the generalised Householder matrix I - beta k k', so a
token applies a product of these. The recurrence itself runs in ``kernels.mixer``.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from skdelta.kernels.mixer import mix
from skdelta.networks.layers import (
    Dropout,
    GatedMLP,
    RMSNorm,
)


class ShortConvolution(nn.Module):
    """The weights (size, width) of a causal depthwise convolution, which the kernel applies."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, width).uniform_(-(size**-0.5), size**-0.5))


class NoConvolution(nn.Module):
    """A fixed convolution weight of 1, with which the kernel passes each token on unchanged."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight: Tensor
        self.register_buffer("weight", torch.ones(1, width), persistent=False)


class GatedDeltaProduct(nn.Module):
    """The layer that mixes tokens over time, by the recurrence at the top of this module."""

    def __init__(
        self,
        d_model: int,
        n_heads: int,
        n_householder: int,
        expand_v: float,
        conv_size: int,
        use_gate: bool,
        use_forget_gate: bool,
        allow_neg_eigval: bool,
        use_short_conv: bool = True,
    ) -> None:
        super().__init__()
        key_size = d_model // n_heads
        value_size = max(round(key_size * expand_v), 1)
        self.n_householder = n_householder
        self.n_heads = n_heads
        self.key_size = key_size
        self.value_size = value_size
        # A token is projected to one query, and to a key and a value for each Householder step.
        width = d_model + n_householder * (d_model + n_heads * value_size)
        # A step's eigenvalue along its key is 1 - beta, which is negative for a beta above 1.
        self.max_beta = 2.0 if allow_neg_eigval else 1.0

        self.project = nn.Linear(d_model, width, bias=False)
        self.convolve = (
            ShortConvolution(width, conv_size) if use_short_conv else NoConvolution(width)
        )
        self.beta = nn.Linear(d_model, n_householder * n_heads, bias=False)
        self.forget = ForgetGate(d_model, n_heads) if use_forget_gate else None
        self.gate = nn.Linear(d_model, n_heads * value_size, bias=False) if use_gate else None
        self.norm = RMSNorm(value_size)
        self.output = nn.Linear(n_heads * value_size, d_model, bias=False)

    def forward(self, x: Tensor, state: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """Run the recurrence over tokens (B, T, M), starting from a state (B, A, K, V).

        Return the outputs (B, T - first, M) from token ``first`` on, and the final state.
        """
        beta = self.max_beta * self.beta(x).to(state.dtype).sigmoid()
        beta = beta.unflatten(-1, (self.n_householder, self.n_heads))
        log_gate = torch.zeros_like(beta[:, :, 0]) if self.forget is None else self.forget(x)
        readout, state = mix(self.project(x), self.convolve.weight, beta, log_gate, state)
        readout = self.norm(_tokens_from(first, readout)).flatten(2)
        if self.gate is not None:
            readout = readout * silu(self.gate(_tokens_from(first, x)))
        return self.output(readout), state


def _tokens_from(first: int, tokens: Tensor) -> Tensor:
    """Drop the tokens before ``first``."""
    # Even a slice of everything costs a copy in the backward pass, so that case is skipped.
    return tokens[:, first:] if first else tokens


class ForgetGate(nn.Module):
    """A layer that gives the log of the share of its state that each head keeps, as (B, T, A).

    The heads start with different rates of decay, so that they cover different time scales.
    """

    def __init__(self, d_model: int, n_heads: int) -> None:
        super().__init__()
        self.project = nn.Linear(d_model, n_heads)
        self.log_rate = nn.Parameter(torch.zeros(n_heads))
        with torch.no_grad():
            self.project.bias.copy_(torch.linspace(math.log(0.01), math.log(0.5), n_heads))

    def forward(self, x: Tensor) -> Tensor:
        return -self.log_rate.exp() * softplus(self.project(x))


class Block(nn.Module):
    """A pre-norm residual block of a DeltaProduct layer and an MLP, with a learnt initial state."""

    def __init__(self, mixer: GatedDeltaProduct, d_model: int, dropout: float) -> None:
        super().__init__()
        state_shape = mixer.n_heads, mixer.key_size, mixer.value_size
        self.initial_state = nn.Parameter(torch.randn(state_shape) / mixer.key_size)
        self.mixer = mixer
        self.mlp = GatedMLP(d_model, 2 * d_model)
        self.mixer_norm = RMSNorm(d_model)
        self.mlp_norm = RMSNorm(d_model)
        self.mixer_dropout = Dropout(dropout)
        self.mlp_dropout = Dropout(dropout)

    def forward(self, x: Tensor, woven_state: Tensor | None, first: int) -> tuple[Tensor, Tensor]:
        """Return the tokens from ``first`` on, and the final state (B, A, K, V).

        ``woven_state`` is the final state of the block before, and is added to the initial one.
        """
        state = self.initial_state.expand(len(x), -1, -1, -1)
        if woven_state is not None:
            state = state + woven_state
        mixed, state = self.mixer(self.mixer_norm(x), state, first)
        x = _tokens_from(first, x) + self.mixer_dropout(mixed)
        x = x + self.mlp_dropout(self.mlp(self.mlp_norm(x)))
        return x, state
