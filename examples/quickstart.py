"""Forecast next year's airline passengers from a table. Saves quickstart.png."""

from sktime.datasets import load_airline

import skdelta

table = load_airline().rename("passengers").reset_index()
y, _ = skdelta.split_table(table, time="Period", target="passengers")
model = skdelta.DeltaProductForecaster().fit(y, fh=12)

print(model.predict_table().to_string(index=False, float_format="%.0f"))
model.plot().figure.savefig("quickstart.png")
print("Saved quickstart.png")
