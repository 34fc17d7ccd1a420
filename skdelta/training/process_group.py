"""Coordinate the processes of a data-parallel training run, through ``torch.distributed``."""

import atexit
import os
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import nn


@dataclass(frozen=True)
class ProcessGroup:
    """The processes that train one network together, as one of them sees them.

    A group of one process never calls ``torch.distributed``, so the loop needs no special case for
    it.
    """

    device: torch.device  # The device that this process trains on.
    rank: int = 0  # The number of this process. Number 0 is the leader.
    size: int = 1  # The number of processes.

    @classmethod
    def join(cls, device: torch.device, local_rank: int, **rendezvous: Any) -> "ProcessGroup":
        """Join the other processes. On CUDA, this one takes the GPU numbered ``local_rank``.

        ``rendezvous`` is passed to ``torch.distributed.init_process_group``.
        """
        if device.type == "cuda":
            device = torch.device("cuda", local_rank)
            torch.cuda.set_device(device)
        if not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", **rendezvous)
            atexit.register(_leave_group)
        return cls(device, dist.get_rank(), dist.get_world_size())

    @classmethod
    def under_torchrun(cls, device: torch.device) -> "ProcessGroup | None":
        """Join the group of the ``torchrun`` job that started this process, if one did."""
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            return None
        return cls.join(device, int(os.environ["LOCAL_RANK"]))

    @property
    def leads(self) -> bool:
        """Tell whether this is the leader, which alone writes files and shows progress."""
        return self.rank == 0

    def synchronize(self, module: nn.Module) -> nn.Module:
        """Wrap the module so that all start from the leader's weights and average gradients."""
        if self.size == 1:
            return module
        # Which layers a network uses depends on the data: it may have no dates, say.
        wrapped = nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
        # Buffers never change, and sending them would make the workers wait for each other.
        wrapped.broadcast_buffers = False
        return wrapped

    def sum(self, numbers: torch.Tensor) -> torch.Tensor:
        """Return the elementwise sum over all processes. Every process must call this."""
        if self.size > 1:
            numbers = numbers.to(self.device)
            dist.all_reduce(numbers)
        return numbers

    def broadcast(self, value: Any) -> Any:
        """Return the leader's value in every process. Every process must call this."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
