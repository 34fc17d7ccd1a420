"""The recurrence one step at a time, and the means to compare a back end with it."""

import torch
from torch.nn.functional import logsigmoid, normalize


def step_by_step(query, key, value, beta, log_gate, state):
    outputs = []
    for t in range(query.shape[1]):
        state = state * log_gate[:, t, :, None, None].exp()
        for n in range(key.shape[2]):
            k = key[:, t, n, :, :, None]
            error = value[:, t, n] - (state * k).sum(-2)
            state = state + beta[:, t, n, :, None, None] * k * error[:, :, None]
        outputs.append((state * query[:, t, :, :, None]).sum(-2) / query.shape[-1] ** 0.5)
    return torch.stack(outputs, dim=1), state


def make_inputs(batch=2, length=9, steps=2, heads=3, keys=16, values=16, beta=None, log_gate=None):
    generator = torch.Generator().manual_seed(length)

    def normal(*shape):
        return torch.randn(batch, *shape, generator=generator)

    inputs = [
        normalize(normal(length, heads, keys), dim=-1),
        normalize(normal(length, steps, heads, keys), dim=-1),
        normal(length, steps, heads, values),
        2 * normal(length, steps, heads).sigmoid(),
        logsigmoid(normal(length, heads) + 2),
        normal(heads, keys, values),
    ]
    if beta is not None:
        inputs[3].fill_(beta)
    if log_gate is not None:
        inputs[4].fill_(log_gate)
    return inputs


def results(function, inputs, dtype=torch.float32):
    """Outputs, final state and the gradient of every input."""
    inputs = [x.detach().to(dtype).requires_grad_() for x in inputs]
    outputs = function(*inputs)
    generator = torch.Generator().manual_seed(0)
    loss = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in outputs)
    return [x.detach().double() for x in (*outputs, *torch.autograd.grad(loss, inputs))]


def assert_matches_oracle(function, inputs, tolerance):
    names = ["output", "final", "d_query", "d_key", "d_value", "d_beta", "d_log_gate", "d_state"]
    expected = results(step_by_step, inputs, torch.float64)
    for name, got, want in zip(names, results(function, inputs), expected, strict=True):
        assert got.shape == want.shape, name
        error = (got - want).abs().max() / want.abs().max().clamp(min=1)
        assert error < tolerance, f"{name} is off by {error:.2g}"
