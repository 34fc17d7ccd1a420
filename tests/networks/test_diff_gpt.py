import numpy as np
import pytest
import torch

from skdelta.networks.diff_gpt import AttentionResidual, soft_cross_entropy


@pytest.mark.parametrize("sigma", [0, 0.5, 2, 30])
def test_soft_cross_entropy(sigma):
    logits, truth = torch.randn(3, 40), torch.tensor([0, 17, 38])
    target = (-((torch.arange(40) - truth[:, None]) ** 2) / (2 * sigma**2 + 1e-9)).softmax(dim=1)
    expected = torch.nn.functional.cross_entropy(logits, target, reduction="none")
    torch.testing.assert_close(soft_cross_entropy(logits, truth, sigma), expected)


def test_attention_residuals_mix_by_normalised_keys():
    layer, sources = AttentionResidual(2), [torch.tensor([[3.0, 0]]), torch.tensor([[0, 1.0]])]
    layer.query.data = torch.tensor([np.log(3) / 2**0.5, 0], dtype=torch.float32)
    mixed = torch.tensor([[0.75 * 3, 0.25]])
    torch.testing.assert_close(layer(sources), mixed / mixed.square().mean().sqrt())
