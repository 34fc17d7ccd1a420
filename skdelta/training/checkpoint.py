"""Save the progress of a training run to disk, so that it can resume after a crash."""

import os
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

# Raise this when the keys of the state change. Checkpoints are temporary, so an older one is
# refused and not converted.
_FORMAT = 2


@dataclass(frozen=True)
class Checkpoint:
    """The checkpoint file of one training run."""

    path: Path
    fingerprint: str  # A hash of the data and the settings, which a resumed run must match.

    def save(self, state: dict[str, Any]) -> None:
        """Write the state to a temporary file and rename it, so that a crash corrupts nothing."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._temporary_path.open("wb") as file:
            torch.save({"format": _FORMAT, "fingerprint": self.fingerprint, "state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        self._temporary_path.replace(self.path)

    def load(self) -> dict[str, Any] | None:
        """Return the saved state, or None if there is no file. Refuse that of another run."""
        if not self.path.exists():
            return None
        remedy = "Delete it to start afresh, or set checkpoint to another file."
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            fingerprint = saved["fingerprint"]
        except (pickle.UnpicklingError, OSError, RuntimeError, EOFError, LookupError) as error:
            raise ValueError(f"{self.path} is not a skdelta checkpoint. {remedy}") from error
        if saved.get("format") != _FORMAT:
            raise ValueError(
                f"The checkpoint {self.path} is from another version of skdelta. {remedy}"
            )
        if fingerprint != self.fingerprint:
            raise ValueError(f"The checkpoint {self.path} is from other data or settings. {remedy}")
        return saved["state"]

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    @property
    def _temporary_path(self) -> Path:
        return self.path.with_name(f"{self.path.name}.partial")
