"""Pickle and copy a forecaster.

This module decides which attributes are saved. ``persistence/saving.py`` turns them into built-in
types and arrays, and reads the files of earlier releases.
"""

from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasters.core import ForecasterCore
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.runtime import resolve_device, torch_defaults

# These attributes are saved under other names, or are rebuilt on loading. Any other attribute that
# is not a parameter belongs to the user or to sktime, and is saved as it is.
_HANDLED_SEPARATELY = "_model", "_series_state", "pretrained_", "_fh", "_cutoff", "_y_metadata"


class SavingMethods(PickledByPublicName, ForecasterCore):
    """The hooks that ``pickle``, ``copy`` and sktime's ``save`` call."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the forecaster's state in the saved format, with a limited number of past rows."""
        attributes = vars(self)
        parameters = self.get_params(deep=False)

        series_state = None
        if "_series_state" in attributes:
            series_state = self._series_state.for_saving(self._model.layout)
        horizon = None
        if self._fh is not None:
            horizon = {"values": self._fh.to_pandas(), "is_relative": self._fh.is_relative}
        y_metadata = attributes.get("_y_metadata")
        if y_metadata is not None:
            # The kinds are members of an enum of sktime's, which the pickle should not name.
            feature_kinds = [int(kind) for kind in y_metadata["feature_kind"]]
            y_metadata = y_metadata | {"feature_kind": feature_kinds}
        other_attributes = {
            name: value
            for name, value in attributes.items()
            if name not in _HANDLED_SEPARATELY and name not in parameters
        }
        return saving.pack(
            {
                "parameters": parameters,
                "model": attributes.get("_model"),
                "pretrained": attributes.get("pretrained_"),
                "context": series_state,
                "fh": horizon,
                "y_metadata": y_metadata,
                "attributes": other_attributes,
            }
        )

    @torch_defaults()
    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Restore a forecaster from the saved format of this or an earlier release."""
        state = saving.unpack(saved, self._family.build)
        type(self).__init__(self, **state["parameters"])
        self.__dict__.update(state["attributes"])
        for model in filter(None, (state["model"], state["pretrained"])):
            # If this machine lacks the device, the network stays on the CPU.
            with suppress(ValueError):
                model.network.to(resolve_device(self.device))
        if state["y_metadata"] is not None:
            self._y_metadata = state["y_metadata"]
        if state["fh"] is not None:
            self._fh = ForecastingHorizon(**state["fh"])
        if state["pretrained"] is not None:
            self.pretrained_ = state["pretrained"]
        if state["model"] is not None:
            self._store_fitted_state(Predictor(state["model"], state["context"], self).trimmed())

    @torch_defaults()
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the attributes directly, since the saved format would drop older rows."""
        copy = memo[id(self)] = object.__new__(type(self))
        copy.__dict__.update(deepcopy(vars(self), memo))
        return copy
