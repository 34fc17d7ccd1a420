import torch

from skdelta.training.optimizer import ScheduleFreeAdamW, set_weights


def final_loss(uses_soap):
    """Least squares on inputs that are much alike, which Adam alone is slow to tell apart."""
    generator = torch.Generator().manual_seed(0)
    inputs, truth = (torch.randn(shape, generator=generator) for shape in [(256, 8), (3, 8)])
    inputs = 0.03 * inputs + inputs[:, :1]
    weight = torch.nn.Parameter(torch.zeros(3, 8))
    optimizer = ScheduleFreeAdamW([weight], 0.05, 0, (0.9, 0.99), False, 5, uses_soap=uses_soap)
    for _ in range(200):
        (inputs @ (weight - truth).T).square().mean().backward()
        optimizer.step()
    set_weights([weight], optimizer.average)
    return (inputs @ (weight - truth).T).square().mean().item()


def test_soap_solves_a_badly_conditioned_problem_sooner():
    assert final_loss(uses_soap=True) < 0.1 * final_loss(uses_soap=False)
