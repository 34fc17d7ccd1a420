"""A fit's progress on disk, so that it can resume after a crash."""

import os
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    fingerprint: str  # of the data and the settings

    def save(self, state: dict[str, Any]) -> None:
        """Write beside the file and then rename, so that a crash leaves the last one whole."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._partial.open("wb") as file:
            torch.save({"fingerprint": self.fingerprint, "state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        self._partial.replace(self.path)

    def load(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        remedy = "Delete it to start afresh, or set checkpoint to another file."
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            fingerprint = saved["fingerprint"]
        except (pickle.UnpicklingError, OSError, RuntimeError, EOFError, LookupError) as error:
            raise ValueError(f"{self.path} is not a skdelta checkpoint. {remedy}") from error
        if fingerprint != self.fingerprint:
            raise ValueError(f"The checkpoint {self.path} is from other data or settings. {remedy}")
        return saved["state"]

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    @property
    def _partial(self) -> Path:
        return self.path.with_name(f"{self.path.name}.partial")
