import numpy as np

from skdelta.networks.time_llm.prompt import statistics_texts, strongest_lags, task_text
from tests.helpers import noise


def test_the_prompt_has_the_worked_values():
    window = np.array([[-1.26, 0.04, 1.0, -1.0, -0.04, 1.0, -1.0, np.nan, 1.0, -1.0, 0.0, 1.44]])
    (text,) = statistics_texts(window)
    assert text.startswith(" min -1.3 max 1.4 median 0.0 trend up lags 3 6 ")
    assert sorted(text.split()[-3:]) == ["1", "4", "5"]
    assert "trend down" in statistics_texts(-window)[0]
    assert task_text("Sales {x}.", 12, 3) == "Sales {x}. Forecast 3 steps from the last 12."


def test_the_strongest_lags_match_plain_sums():
    for x in noise(5, 40):
        expected = sorted(range(1, 21), key=lambda lag: -x[lag:] @ x[:-lag])[:5]
        assert strongest_lags(x[None])[0].tolist() == expected
