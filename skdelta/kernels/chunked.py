"""Compute the DeltaProduct recurrence in plain torch, on any device, in chunkwise parallel form.

A loop over single tokens would be slow. Within a chunk of tokens, each write adds ``k u'`` to the
state, and its vector ``u`` depends linearly on those of the earlier writes. One triangular solve
therefore gives all of them, and matrix products then give the outputs and the next state.

``recurrence.py`` defines the recurrence and the shapes.
"""

import torch
from torch import Tensor

CHUNK = 16  # The cost of a token grows with the chunk's length: 32 takes twice as long on a CPU.


def chunked(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, T, A, V) and the final state (B, A, K, V)."""
    query = query * query.shape[-1] ** -0.5
    outputs = []
    chunks = (x.split(CHUNK, dim=1) for x in (query, key, value, beta[..., None], log_gate))
    for queries, keys, values, betas, log_gates in zip(*chunks, strict=True):
        # The writes of all tokens form one sequence, and the heads move before the time axis.
        keys, values, betas = (x.flatten(1, 2).transpose(1, 2) for x in (keys, values, betas))
        queries = queries.transpose(1, 2)
        log_gates = log_gates.transpose(1, 2)
        output, state = _solve_chunk(queries, keys, values, betas, log_gates, state)
        outputs.append(output)
    return torch.cat(outputs, dim=2).transpose(1, 2), state


def _solve_chunk(
    query: Tensor,  # (B, A, T, K)
    key: Tensor,  # (B, A, T * N, K)
    value: Tensor,  # (B, A, T * N, V)
    beta: Tensor,  # (B, A, T * N, 1)
    log_gate: Tensor,  # (B, A, T)
    state: Tensor,  # (B, A, K, V)
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, A, T, V) of one chunk of T tokens, and the state after it."""
    n_tokens = query.shape[2]
    n_writes = key.shape[2] // n_tokens
    causal = torch.ones(n_tokens, n_tokens, dtype=torch.bool, device=query.device).tril()

    # Entry (i, j) is the sum of the log gates after token j, up to token i. Summing each such span
    # by itself stays accurate, where a difference of two running sums would cancel.
    log_decay = (log_gate[..., None] * causal.tril(-1)).cumsum(-2)
    # These are the shares of each write, and of the chunk's first state, that reach each token.
    write_decay = (log_decay.exp() * causal).repeat_interleave(n_writes, -1)
    state_decay = log_gate.cumsum(-1).exp()[..., None]

    # A write corrects the error of the first state, less what earlier writes with similar keys
    # have corrected already: (I + overlap) writes = errors.
    overlap = (beta * (key @ key.mT) * write_decay.repeat_interleave(n_writes, -2)).tril(-1)
    recalled = state_decay.repeat_interleave(n_writes, -2) * (key @ state)
    errors = beta * (value - recalled)
    writes = torch.linalg.solve_triangular(overlap, errors, upper=False, unitriangular=True)

    output = state_decay * (query @ state) + (query @ key.mT * write_decay) @ writes
    state = state_decay[..., -1:, :] * state + (key * write_decay[..., -1, :, None]).mT @ writes
    return output, state
