"""The fused mixer and norm, against torch's own layers in float64."""

import pytest
import torch
from torch.nn.functional import conv1d, normalize, pad, silu

from skdelta.kernels import operators
from skdelta.kernels.mixer import mix, plain_mix
from skdelta.kernels.norm import rms_norm
from tests.helpers.stepwise_recurrence import make_inputs, step_by_step

TOLERANCES = {torch.float32: 2e-5, torch.bfloat16: 1e-2}


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def results(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    output = function(*inputs)
    output = torch.cat([x.flatten() for x in output]) if type(output) is tuple else output
    gradients = torch.autograd.grad((output * normal(*output.shape)).sum(), inputs)
    return [x.detach().double() for x in (output, *gradients)]


def assert_matches(function, oracle, x, *rest):
    expected = results(oracle, *(tensor.double() for tensor in (x, *rest)))
    for got, want in zip(results(function, x, *rest), expected, strict=True):
        assert (got - want).abs().max() < TOLERANCES[x.dtype] * want.abs().max()


@pytest.fixture(autouse=True)
def threaded(monkeypatch):
    monkeypatch.setattr(operators, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def mixer_inputs(n_tokens=9, size=4, keys=16, values=16):
    *_, beta, log_gate, state = make_inputs(3, n_tokens, 2, 2, keys, values)
    x = normal(3, n_tokens, 6 * keys + 4 * values)
    return x, normal(size, x.shape[2]), beta, log_gate, state


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("function", [mix, plain_mix])
@pytest.mark.parametrize("sizes", [(19, 4, 16, 16), (2, 5, 32, 48), (1, 1, 16, 32)], ids=str)
@pytest.mark.slow
def test_the_mixer_matches_torch_in_float64(function, dtype, sizes):
    _, size, keys, values = sizes

    def oracle(x, taps, *rest):
        mixed = silu(conv1d(pad(x.mT, (size - 1, 0)), taps.T[:, None], groups=x.shape[2]).mT)
        heads = normalize(mixed[..., : 6 * keys].unflatten(2, (3, 2, keys)), dim=-1)
        value = mixed[..., 6 * keys :].unflatten(2, (2, 2, values))
        return step_by_step(heads[:, :, 0], heads[:, :, 1:], value, *rest)

    x, *rest = mixer_inputs(*sizes)
    x[0, 0, -2:] = torch.tensor([-60, 60])  # past the range of the exponential
    assert_matches(function, oracle, x.to(dtype), *rest)


def test_the_mixer_refuses_mismatched_shapes():
    *inputs, state = mixer_inputs()
    with pytest.raises(ValueError, match="shapes"):
        mix(*inputs, state[:1])


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", [(3, 5, 64), (3, 2, 4, 16), (2, 3, 7)])
def test_the_norm_matches_torch_in_float64(shape, dtype):
    def oracle(x, weight):
        return torch.rms_norm(x, shape[-1:], weight, 1e-6)

    assert_matches(rms_norm, oracle, normal(*shape).to(dtype), normal(shape[-1]))


@pytest.mark.slow
def test_the_custom_operators_are_well_formed():
    mixer_arguments = [x.requires_grad_() for x in mixer_inputs()]
    for operator, inputs in (
        (torch.ops.skdelta.mix, mixer_arguments),
        (
            torch.ops.skdelta.rms_norm,
            (mixer_arguments[0], normal(160).requires_grad_(), torch.float32),
        ),
    ):
        assert set(torch.library.opcheck(operator.default, inputs).values()) == {"SUCCESS"}
