import pytest
import torch

from skdelta import TPALSTMForecaster
from tests.helpers import assert_close, panel, tiny, wave


def plain_lstm(lstm, inputs):
    for w_input, w_hidden, b_input, b_hidden in lstm.all_weights:
        hidden = cell = torch.zeros(lstm.hidden_size)
        outputs = []
        for x in inputs:
            enter, forget, new, leave = (
                w_input @ x + b_input + w_hidden @ hidden + b_hidden
            ).chunk(4)
            cell = forget.sigmoid() * cell + enter.sigmoid() * new.tanh()
            hidden = leave.sigmoid() * cell.tanh()
            outputs.append(hidden)
        inputs = outputs
    return torch.stack(inputs)


@torch.no_grad()
@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_network_matches_plain_loops(size):
    model = tiny(TPALSTMForecaster, n_layers=2, filter_size=size, patch_length=1, context_length=7)
    network = model.fit(wave(), fh=3).network_
    past, layer = network.embed(next(model._predictor.current_batches()))[0], network.attention
    states = plain_lstm(network.lstm, past[0].relu())
    earlier, last = states[:-1].relu(), states[-1]
    attended, weights = 0, []
    for row in range(8 - size + 1):
        filters = zip(layer.filters.weight, layer.filters.bias, strict=True)
        pattern = torch.stack(
            [(w * earlier[:, row : row + size]).sum() + b for w, b in filters]
        ).relu()
        weights.append(torch.sigmoid(pattern @ layer.query.weight @ last))
        attended = attended + weights[-1] * pattern
    assert_close(network.attend(past)[0][0], layer.join(torch.cat([last, attended])))
    assert_close(model.attention_weights().iloc[0], weights)


def test_the_autoregressive_term_is_linear_in_the_last_inputs():
    options = {"ar_length": 4, "seasonal_framing": False, "log_scale": False, "context_length": 60}
    y = wave()
    model = tiny(TPALSTMForecaster, max_steps=0, **options).fit(y, fh=2)
    model.network_.autoregression.weight.data = 2 * torch.eye(4)[[3, 0]]
    assert_close(model.predict(), y[[59, 56]])


def test_attention_weights_are_labelled():
    attention = (
        tiny(TPALSTMForecaster).fit(panel({"a": wave(), "b": wave(50)}), fh=3).attention_weights()
    )
    assert list(attention.index) == [("a", 59), ("b", 49)]
    assert attention.shape == (2, 8)


@torch.no_grad()
def test_with_no_attention_it_is_a_plain_lstm():
    model = tiny(TPALSTMForecaster, use_attention=False).fit(wave(), fh=3)
    network = model.network_
    past = network.embed(next(model._predictor.current_batches()))[0]
    assert_close(network.attend(past)[0][0], plain_lstm(network.lstm, past[0].relu())[-1])
    with pytest.raises(ValueError, match="use_attention=True"):
        model.attention_weights()


def test_a_filter_must_fit_the_hidden_state():
    with pytest.raises(ValueError, match="filter_size"):
        tiny(TPALSTMForecaster, filter_size=9).fit(wave(), fh=3)
