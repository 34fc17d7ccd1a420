"""Forecast a year of airline passengers, with intervals. Saves quickstart.png."""

import pandas as pd
from sktime.datasets import load_airline
from sktime.utils.plotting import plot_series

from skdelta import DeltaProductForecaster

y = load_airline()
past, actual = y[:-12], y[-12:]

model = DeltaProductForecaster(random_state=0).fit(past, fh=range(1, 13))
forecast, interval = model.predict(), model.predict_interval(coverage=0.9)

bounds = interval.set_axis(["5%", "95%"], axis=1)
print(pd.concat([forecast.rename("forecast"), bounds, actual.rename("actual")], axis=1).round())

figure, _ = plot_series(y[-60:], forecast, labels=["actual", "forecast"], pred_interval=interval)
figure.savefig("quickstart.png", bbox_inches="tight")
print("Saved quickstart.png")
