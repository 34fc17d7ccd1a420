"""The processes that train one network together. A team of one needs no process group."""

import atexit
import os
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import nn


@dataclass(frozen=True)
class ProcessGroup:
    device: torch.device
    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, device: torch.device, local_rank: int, **rendezvous: Any) -> "ProcessGroup":
        if device.type == "cuda":
            device = torch.device("cuda", local_rank)
            torch.cuda.set_device(device)
        if not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", **rendezvous)
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        return cls(device, dist.get_rank(), dist.get_world_size())

    @classmethod
    def under_torchrun(cls, device: torch.device) -> "ProcessGroup | None":
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            return None
        return cls.join(device, int(os.environ["LOCAL_RANK"]))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def synchronize(self, module: nn.Module) -> nn.Module:
        """Give everyone the leader's weights, and average gradients from now on."""
        if self.size == 1:
            return module
        # Which layers a network uses depends on the data: it may have no dates, say.
        wrapped = nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
        wrapped.broadcast_buffers = False  # they never change, and workers would wait for them
        return wrapped

    def sum(self, numbers: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            dist.all_reduce(numbers := numbers.to(self.device))
        return numbers

    def broadcast(self, value: Any) -> Any:
        """The leader's value."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]
