import pickle

import numpy as np
import pandas as pd

from skdelta import DiffGPTDetector, DiffGPTForecaster


def quick(**changes):
    """Build a detector with a short context and no training, as the network is not under test."""
    forecaster = DiffGPTForecaster(max_steps=0, context_length=24, prediction_length=4)
    return DiffGPTDetector(forecaster, random_state=0, **changes)


def metric(stamps, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(50, 1, len(stamps)), stamps, name="y")


def reloaded(detector):
    return pickle.loads(pickle.dumps(detector))


def streamed(detector, batches, reloads=False):
    """Feed the batches in one by one, and return the latest report of each alert."""
    detector, reports = reloaded(detector), []
    for batch in batches:
        reports.append(detector.alerts(batch))
        detector = reloaded(detector.update(batch)) if reloads else detector.update(batch)
    table = pd.concat([x for x in reports if len(x)] or reports[:1])
    identity = ["start", *table.columns[: table.columns.get_loc("start")]]
    return table.drop_duplicates(identity, keep="last").sort_values(identity, ignore_index=True)


def by_time(y, size=1):
    """Split the rows into batches of ``size`` time stamps each."""
    numbers = pd.factorize(y.index.get_level_values(-1), sort=True)[0] // size
    return [batch for _, batch in y.groupby(numbers)]


def assert_same(alerts, expected):
    pd.testing.assert_frame_equal(alerts, expected, rtol=1e-3)
