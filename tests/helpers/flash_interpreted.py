"""Check the CUDA adapter on a CPU. Run with TRITON_INTERPRET=1."""

import sys
from functools import cache

from skdelta.kernels.recurrence import BACKENDS
from tests.helpers.stepwise_recurrence import assert_matches_oracle, make_inputs

CASES = [
    {"length": 65},
    {"length": 1, "steps": 1},
    {"length": 63, "keys": 7, "values": 5, "beta": 1, "log_gate": 0},
    {"length": 64, "beta": 2, "log_gate": -50},
]


class Counter(int):
    """The interpreter loops over Python integers, which the kernels expect to cast."""

    def to(self, _):
        return self


def castable_range(*bounds):
    return map(Counter, range(*bounds))


@cache
def patch_for_the_interpreter():
    from triton.runtime.autotuner import Autotuner

    def with_first_configuration(self, *args, _run=Autotuner.run, **kwargs):
        self.configs = self.configs[:1]  # timing the others needs a GPU
        return _run(self, *args, **kwargs)

    Autotuner.run = with_first_configuration
    import fla.ops.gated_delta_product  # noqa: F401

    for name, module in list(sys.modules.items()):
        if name.startswith("fla.ops"):
            module.range = castable_range


if __name__ == "__main__":
    patch_for_the_interpreter()
    for case in CASES:
        assert_matches_oracle(BACKENDS["flash"], make_inputs(batch=1, heads=2, **case), 2e-2)
