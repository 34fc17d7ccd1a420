import pickle

import numpy as np
import pandas as pd

from skdelta import DiffGPTDetector, DiffGPTForecaster


def quick(**changes):
    """With a short context and no training, since the network is not what these tests are about."""
    forecaster = DiffGPTForecaster(max_steps=0, context_length=24, prediction_length=4)
    return DiffGPTDetector(forecaster, random_state=0, **changes)


def metric(stamps, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(50, 1, len(stamps)), stamps, name="y")


def reloaded(detector):
    return pickle.loads(pickle.dumps(detector))


def streamed(detector, batches, reloads=False):
    """The last word on each alert, as a user would keep it who replaces them by their start."""
    detector, reports = reloaded(detector), []
    for batch in batches:
        reports.append(detector.alerts(batch))
        detector = reloaded(detector.update(batch)) if reloads else detector.update(batch)
    table = pd.concat([x for x in reports if len(x)] or reports[:1])
    identity = ["start", *table.columns[: table.columns.get_loc("start")]]
    return table.drop_duplicates(identity, keep="last").sort_values(identity, ignore_index=True)


def by_time(y, size=1):
    """In batches of so many stamps."""
    numbers = pd.factorize(y.index.get_level_values(-1), sort=True)[0] // size
    return [batch for _, batch in y.groupby(numbers)]


def assert_same(alerts, expected):
    pd.testing.assert_frame_equal(alerts, expected, rtol=1e-3)
