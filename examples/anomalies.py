"""Find an early beat in an ECG from the MIT-BIH Arrhythmia Database. Saves anomalies.png."""

from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd

from skdelta import DiffGPTDetector

ecg = pd.read_csv(files("sktime") / "datasets/data/mitdb/mitdb.csv")
past = ecg["data"][:5000]
recent = ecg["data"][5000:]

# The default threshold would flag every heartbeat, so it is set from the fitted rows instead.
detector = DiffGPTDetector(contamination=0.001, random_state=0).fit(past)
scores = detector.transform_scores(recent)
flagged = recent.iloc[detector.predict(recent)["ilocs"]]
abnormal = ecg["label"][recent.index] == 1
print(f"{len(flagged)} points flagged, {abnormal[flagged.index].sum()} in the abnormal beat")
print(f"The highest score is at {scores.idxmax()}; that beat starts at {abnormal.idxmax()}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 5), layout="constrained")
top.plot(recent)
top.plot(flagged, "ro", label="flagged")
top.axvspan(*recent.index[abnormal][[0, -1]], color="orange", alpha=0.2, label="labelled abnormal")
top.set(ylabel="ECG, mV")
top.legend(loc="upper left")
bottom.plot(scores)
bottom.axhline(detector.threshold_, color="red", linestyle=":")
bottom.set(ylabel="score")
figure.savefig("anomalies.png")
