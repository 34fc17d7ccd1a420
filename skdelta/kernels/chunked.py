"""The recurrence in plain torch, a chunk of tokens at a time. Runs on any device."""

import torch
from torch import Tensor

CHUNK = 16  # the cost of a token grows with it; 32 takes twice as long on a CPU


def chunked(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    query = query * query.shape[-1] ** -0.5
    outputs = []
    parts = (x.split(CHUNK, dim=1) for x in (query, key, value, beta[..., None], log_gate))
    for q, k, v, b, g in zip(*parts, strict=True):
        k, v, b = (x.flatten(1, 2).transpose(1, 2) for x in (k, v, b))
        output, state = _chunk(q.transpose(1, 2), k, v, b, g.transpose(1, 2), state)
        outputs.append(output)
    return torch.cat(outputs, dim=2).transpose(1, 2), state


def _chunk(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve for all of a chunk's writes at once. Heads come before time; keys have T * N rows."""
    n_tokens = query.shape[2]
    n_writes = key.shape[2] // n_tokens
    causal = torch.ones(n_tokens, n_tokens, dtype=torch.bool, device=query.device).tril()

    # Summing each span by itself stays exact where a difference of running sums would cancel.
    spans = (log_gate[..., None] * causal.tril(-1)).cumsum(-2)
    decay = (spans.exp() * causal).repeat_interleave(n_writes, -1)  # from a write to a token
    kept = log_gate.cumsum(-1).exp()[..., None]  # from the chunk's start to a token

    overlap = (beta * (key @ key.mT) * decay.repeat_interleave(n_writes, -2)).tril(-1)
    errors = beta * (value - kept.repeat_interleave(n_writes, -2) * (key @ state))
    writes = torch.linalg.solve_triangular(overlap, errors, upper=False, unitriangular=True)

    output = kept * (query @ state) + (query @ key.mT * decay) @ writes
    state = kept[..., -1:, :] * state + (key * decay[..., -1, :, None]).mT @ writes
    return output, state
