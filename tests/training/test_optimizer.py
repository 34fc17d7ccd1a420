import pytest
import torch

from skdelta.training.optimizer import ScheduleFreeAdamW


@pytest.mark.parametrize("amsgrad", [False, True])
def test_the_optimiser_follows_the_papers_recursion(amsgrad):
    weight = torch.nn.Parameter(torch.tensor([[2.0]], dtype=torch.float64))
    optimizer = ScheduleFreeAdamW([weight], 0.3, 0.1, (0.9, 0.5), amsgrad, warmup=3, max_norm=99)
    x = z = 2.0
    v = peak = rates = 0.0
    for t in range(1, 20):
        (weight**2).sum().backward()
        optimizer.step()
        y, rate = 0.9 * x + 0.1 * z, 0.3 * min(t / 3, 1)
        v = 0.5 * v + 0.5 * (2 * y) ** 2
        peak = max(peak, v) if amsgrad else v
        z -= rate * (2 * y / (peak / (1 - 0.5**t)) ** 0.5 + 0.1 * y)
        rates += rate**2
        x += rate**2 / rates * (z - x)
        assert optimizer.average.item() == pytest.approx(x, abs=1e-6)
