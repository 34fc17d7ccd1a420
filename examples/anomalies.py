"""Find the irregular beats in an ECG from the MIT-BIH Arrhythmia Database. Saves anomalies.png."""

from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd

from skdelta import DiffGPTDetector

ecg = pd.read_csv(files("sktime") / "datasets/data/mitdb/mitdb.csv")
past, recent = ecg["data"][:5000], ecg["data"][5000:]

detector = DiffGPTDetector(contamination=0.001, random_state=0).fit(past)
scores, flagged = detector.transform_scores(recent), recent.iloc[detector.predict(recent)["ilocs"]]
print(
    f"{len(flagged)} points flagged, {ecg['label'][flagged.index].sum()} of them labelled abnormal"
)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 5), layout="constrained")
top.plot(recent)
top.plot(flagged, "ro", label="flagged")
top.set(ylabel="ECG, mV")
top.legend()
bottom.plot(scores)
bottom.axhline(detector.threshold_, color="red", linestyle=":")
bottom.set(ylabel="surprise, nats")
figure.savefig("anomalies.png")
