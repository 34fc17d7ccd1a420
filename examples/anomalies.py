"""Find two faults planted in Mauna Loa's weekly CO2 readings. Saves anomalies.png.

The readings are Keeling and Whorf's, as statsmodels ships them.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

from skdelta import DiffGPTDetector

y = co2.load().data["co2"]
past, recent = y[:-200], y[-200:].copy()
recent.iloc[[40, 130]] += [3, -3]

detector = DiffGPTDetector(contamination=0.002, random_state=0).fit(past)
scores, flagged = detector.transform_scores(recent), recent.iloc[detector.predict(recent)["ilocs"]]
print(flagged)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 5), layout="constrained")
top.plot(recent)
top.plot(flagged, "ro", label="flagged")
top.set(ylabel="CO2, ppm")
top.legend()
bottom.plot(scores)
bottom.axhline(detector.threshold_, color="red", linestyle=":")
bottom.set(ylabel="surprise, nats")
figure.savefig("anomalies.png")
