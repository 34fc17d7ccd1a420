"""Save a forecaster, load it, and carry on with newer data. Writes forecaster.joblib."""

import joblib
from sktime.datasets import load_airline

from skdelta import DeltaProductForecaster

y = load_airline()
joblib.dump(DeltaProductForecaster(random_state=0).fit(y[:-6], fh=3), "forecaster.joblib")

model = joblib.load("forecaster.joblib")  # Only ever load files that you trust.
print(model.predict().round())
print(model.update(y[-6:], update_params=False).predict().round())
