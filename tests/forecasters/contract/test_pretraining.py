import pickle

import pytest
import torch
from sklearn.base import clone
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import SingleWindowSplitter

from tests.helpers import panel, quick, wave, weights


@pytest.fixture
def pretrained(cls):
    return quick(cls).pretrain(panel([wave(seed=seed) for seed in range(1, 4)]), fh=3)


@pytest.mark.slow
def test_fit_fine_tunes_a_copy(pretrained):
    start = weights(pretrained)
    tuned = weights(pretrained.fit(wave(), fh=3))
    assert 0 < (tuned - start).abs().max() < 0.1
    assert torch.equal(weights(pretrained.fit(wave(), fh=3)), tuned)
    assert torch.equal(weights(pretrained.set_params(max_steps=0).fit(wave(), fh=3)), start)


@pytest.mark.parametrize(
    "copy", [clone, lambda x: x.clone(), lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.slow
def test_pretrained_weights_survive_copies(pretrained, copy):
    start = weights(pretrained)
    twin = copy(pretrained.fit(wave(), fh=3)).set_params(max_steps=0, random_state=1)
    assert torch.equal(weights(twin.fit(wave(), fh=3)), start)


@pytest.mark.slow
def test_every_candidate_starts_from_the_pretrained_weights(pretrained):
    grid = {"random_state": [1, 2], "max_steps": [0]}
    search = ForecastingGridSearchCV(
        pretrained, SingleWindowSplitter([1, 2, 3]), grid, backend=None
    )
    search.fit(wave(), fh=3)
    assert search.cv_results_.filter(like="mean_test").notna().all(axis=None)
    assert torch.equal(weights(search.best_forecaster_), weights(pretrained))


def test_a_new_architecture_cannot_keep_them_and_says_so(pretrained):
    with pytest.raises(ValueError, match="pretrained weights cannot be kept.*d_model"):
        pretrained.set_params(d_model=16).fit(wave(), fh=3)
