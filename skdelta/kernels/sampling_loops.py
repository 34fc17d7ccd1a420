"""Draw DiffGPT's sample paths in one compiled loop, by ancestral sampling with a key-value cache.

torch reads each window's context. This loop then goes through the future positions, for sixteen
paths at once, with one path in each lane (``sampling_layers.py``). At each position it:

1. takes the known token of a covariate, or draws a target's token by inverse transform sampling;
2. embeds that token, with the values at the network's lags;
3. runs the blocks, which gives the hidden state for the next draw.

A time step has one position, or "slot", for each covariate and then for each target column.
``operators.py`` describes the loop's arguments, and the three records below say what they hold.
``networks/decoding.py`` builds them, and has the same computation in plain torch.
"""

from typing import Any, NamedTuple

from numpy import ndarray

from skdelta.kernels.sampling_layers import (
    attend,
    attention_residual,
    get_row,
    linear,
    rms_normalize,
    rotate,
    set_row,
    swiglu,
    weighted_sum,
)
from skdelta.kernels.simd import (
    aligned_arrays,
    clamp,
    compiled,
    exp,
    inlined,
    is_less,
    load_splat,
    sigmoid,
    splat,
)
from skdelta.kernels.sizes import LANES

_LOGIT_CAP = 15.0  # This must equal ``LOGIT_CAP`` in ``networks/diff_gpt.py``.


class _Sizes(NamedTuple):
    """The integers that the caller passes, in this order."""

    n_layers: int
    width: int  # M, the width of the network.
    n_heads: int
    vocab_size: int
    n_lags: int  # The number of lagged values that each token is given.
    n_slots: int  # The positions in one time step.
    n_known_slots: int  # The first slots of a step hold covariates, whose tokens are known.
    origin: int  # The first future position in ``tokens``.
    n_future: int  # The number of future positions.
    n_context: int  # The number of context positions in the cache.
    attention_span: int  # The number of positions that attention reads.
    n_groups: int  # The groups of sixteen paths for each window.
    n_draws: int  # The future positions that hold targets.


class _Inputs(NamedTuple):
    """The flat float32 arrays that the caller passes, in this order."""

    context_keys: ndarray  # (windows, layers, heads, n_context, head size)
    context_values: ndarray  # These have the same shape as the keys.
    rotations: ndarray  # (n_future, head size) The cosines and sines of the rotary embedding.
    blocks: ndarray  # The weights of all blocks; see ``_run_blocks``.
    output_query: ndarray  # (M,) The query of the last attention residual.
    readout: ndarray  # (M, vocabulary) It gives the logits, divided by their cap.
    prior_shape: ndarray  # (2, M) and 2 biases, for the prior's shift and its log sharpness.
    prior_lag_weights: ndarray  # (slots, lags) They give the centre of the prior.
    token_values: ndarray  # (vocabulary,) The value that each token stands for.
    token_asinhs: ndarray  # (vocabulary,) The inverse hyperbolic sines of those values.
    lags: ndarray  # (lags,) How many positions back each lagged value lies.
    tokens: ndarray  # (windows, origin + n_future) The known tokens.
    embeddings: ndarray  # (vocabulary, M)
    lag_embedding: ndarray  # (lags, M)
    known_embeddings: ndarray  # (windows, n_future, M) Those of the slot and of the calendar.
    context_hidden: ndarray  # (windows, M) The hidden state at the end of the context.
    uniforms: ndarray  # (n_draws, paths) The random numbers, which all windows share.


class _Workspace(NamedTuple):
    """The temporary arrays for one group of paths. Each consists of rows."""

    sources: ndarray  # The token's embedding, and then the output of each block.
    hidden: ndarray  # The input of the next layer, and at the end the hidden state.
    wide: ndarray  # The output of a layer that is four times as wide as the network.
    scores: ndarray  # The terms of a softmax, over positions, sources or the vocabulary.
    path_keys: ndarray  # A ring buffer of the latest future positions, for each layer and head.
    path_values: ndarray  # This is laid out like the keys.
    lagged_values: ndarray  # The value at each lag.
    lagged_asinhs: ndarray  # The inverse hyperbolic sines of those.
    future_values: ndarray  # The value at each future position so far.
    future_asinhs: ndarray  # The inverse hyperbolic sines of those.
    picked: ndarray  # The current token, and then its unnormalised probability.


def allocate_workspace(size_tuple: tuple[int, ...]) -> tuple[ndarray, ...]:
    """Return the arrays of a ``_Workspace``."""
    sizes = _Sizes(*size_tuple)
    n_sources = sizes.n_layers + 2
    cache_rows = sizes.n_layers * min(sizes.n_future, sizes.attention_span) * sizes.width
    n_rows = {
        "sources": n_sources * sizes.width,
        "hidden": sizes.width,
        "wide": 4 * sizes.width,
        "scores": max(sizes.attention_span, sizes.vocab_size, n_sources),
        "path_keys": cache_rows,
        "path_values": cache_rows,
        "lagged_values": sizes.n_lags,
        "lagged_asinhs": sizes.n_lags,
        "future_values": sizes.n_future,
        "future_asinhs": sizes.n_future,
        "picked": 2,
    }
    return aligned_arrays(*(n_rows[name] * LANES for name in _Workspace._fields))


@inlined
def _attend_all_heads(
    window: int, position: int, layer: int, sizes: _Sizes, inputs: _Inputs, work: _Workspace
) -> None:
    """Cache the new keys and values in ``work.wide``, and replace its queries by their outputs."""
    width = sizes.width
    wide = work.wide
    head_size = width // sizes.n_heads
    cache_length = min(sizes.n_future, sizes.attention_span)
    first_visible = max(sizes.n_context + position + 1 - sizes.attention_span, 0)
    counts = first_visible, sizes.n_context, min(position + 1, cache_length)
    for head in range(sizes.n_heads):
        query = wide[head * head_size * LANES :]
        key = wide[(width + head * head_size) * LANES :]
        value = wide[(2 * width + head * head_size) * LANES :]
        for part in (query, key):
            rms_normalize(part, head_size)
            rotate(part, inputs.rotations, position, head_size)

        start = (layer * sizes.n_heads + head) * cache_length * head_size * LANES
        path_keys = work.path_keys[start:]
        path_values = work.path_values[start:]
        first_row = position % cache_length * head_size  # The oldest position is overwritten.
        for i in range(head_size):
            set_row(path_keys, first_row + i, get_row(key, i))
            set_row(path_values, first_row + i, get_row(value, i))

        head_number = (window * sizes.n_layers + layer) * sizes.n_heads + head
        start = head_number * sizes.n_context * head_size
        context_cache = inputs.context_keys[start:], inputs.context_values[start:]
        attend(query, context_cache, (path_keys, path_values), counts, head_size, work.scores)


@compiled
def _run_blocks(
    window: int, position: int, sizes: _Sizes, inputs: _Inputs, work: _Workspace
) -> None:
    """Compute the hidden state from the token's embedding, which is the first source.

    A block's weights are packed in this order. The matrices take up 11 squares of M by M numbers:
    4 for the queries, keys, values and gates, 1 for the attention's output, 4 for the MLP's gate
    and input, and 2 for its output. The queries of the two attention residuals follow.
    """
    width = sizes.width
    square = width * width
    sources, hidden, wide, scores = work.sources, work.hidden, work.wide, work.scores
    for layer in range(sizes.n_layers):
        weights = inputs.blocks[layer * (11 * square + 2 * width) :]
        block_output = sources[(layer + 1) * width * LANES :]

        # Apply the gated self-attention.
        attention_residual(weights[11 * square :], sources, layer + 1, width, hidden, scores)
        linear(weights, hidden, wide, 4 * width, width)
        _attend_all_heads(window, position, layer, sizes, inputs, work)
        for i in range(width):
            set_row(hidden, i, get_row(wide, i) * sigmoid(get_row(wide, 3 * width + i)))
        linear(weights[4 * square :], hidden, block_output, width, width)

        # Apply the MLP, and add its result to the attention's.
        mlp_query = weights[11 * square + width :]
        attention_residual(mlp_query, sources, layer + 2, width, hidden, scores)
        linear(weights[5 * square :], hidden, wide, 4 * width, width)
        swiglu(wide, 2 * width)
        linear(weights[9 * square :], wide, hidden, width, 2 * width)
        for i in range(width):
            set_row(block_output, i, get_row(block_output, i) + get_row(hidden, i))
    attention_residual(inputs.output_query, sources, sizes.n_layers + 1, width, hidden, scores)


@inlined
def _token_probabilities(slot: int, sizes: _Sizes, inputs: _Inputs, work: _Workspace) -> Any:
    """Fill ``work.scores`` with the next token's unnormalised probabilities. Return their sum.

    Each is the exponential of a soft-capped logit, times a prior: Student's t density with 5
    degrees of freedom. Token 0 marks a missing value, and is never drawn.
    """
    width = sizes.width
    hidden, scores, prior_shape = work.hidden, work.scores, inputs.prior_shape
    linear(inputs.readout, hidden, scores, sizes.vocab_size, width)
    shift = weighted_sum(prior_shape, hidden, width) + load_splat(prior_shape, 2 * width)
    lag_weights = inputs.prior_lag_weights[slot * sizes.n_lags :]
    center = shift + weighted_sum(lag_weights, work.lagged_values, sizes.n_lags)
    log_sharpness = weighted_sum(prior_shape[width:], hidden, width)
    log_sharpness = log_sharpness + load_splat(prior_shape, 2 * width + 1)
    sharpness = exp(clamp(log_sharpness, splat(-4.0), splat(4.0)))

    total = splat(0.0)
    for token in range(1, sizes.vocab_size):
        # The capped logit is cap * tanh(score), and tanh(x) = 2 * sigmoid(2 * x) - 1.
        squashed = sigmoid(splat(2.0) * get_row(scores, token))
        logit = splat(2 * _LOGIT_CAP) * squashed - splat(_LOGIT_CAP)
        distance = (load_splat(inputs.token_values, token) - center) * sharpness
        t_base = splat(1.0) + splat(0.2) * distance * distance
        set_row(scores, token, exp(logit) / (t_base * t_base * t_base))
        total = total + get_row(scores, token)
    return total


@compiled
def _draw(slot: int, uniforms: Any, sizes: _Sizes, inputs: _Inputs, work: _Workspace) -> Any:
    """Draw each path's token into ``work.picked``, by inverting the cumulative distribution.

    Return the draw as a continuous difference, in bins from 0. The part of the uniform number that
    is left over places it within its bin.
    """
    total = _token_probabilities(slot, sizes, inputs, work)
    probabilities, picked = work.scores, work.picked
    target_mass = uniforms * total
    cumulative = splat(0.0)
    mass_below = splat(0.0)
    drawn_token = splat(1.0)
    # Lanes cannot branch separately, so each counts the tokens that lie wholly below its target.
    for token in range(1, sizes.vocab_size - 1):
        cumulative = cumulative + get_row(probabilities, token)
        is_below = is_less(cumulative, target_mass)
        mass_below = mass_below + is_below * get_row(probabilities, token)
        drawn_token = drawn_token + is_below
    set_row(picked, 0, drawn_token)
    for lane in range(LANES):
        picked[LANES + lane] = probabilities[int(picked[lane]) * LANES + lane]
    within_bin = clamp((target_mass - mass_below) / get_row(picked, 1), splat(0.0), splat(1.0))
    return drawn_token + within_bin - splat(sizes.vocab_size // 2 + 0.5)


@inlined
def _gather_lags(
    window: int, position: int, sizes: _Sizes, inputs: _Inputs, work: _Workspace
) -> None:
    """Fill in the value at each lag before this position, and its inverse hyperbolic sine."""
    window_start = window * (sizes.origin + sizes.n_future)
    for i in range(sizes.n_lags):
        lagged_position = position - int(inputs.lags[i])
        if lagged_position >= 0:  # It lies in the future, where each path has its own value.
            set_row(work.lagged_values, i, get_row(work.future_values, lagged_position))
            set_row(work.lagged_asinhs, i, get_row(work.future_asinhs, lagged_position))
        else:
            in_context = sizes.origin + lagged_position
            # Before the context, the value is missing, which is token 0.
            token = int(inputs.tokens[window_start + in_context]) if in_context >= 0 else 0
            set_row(work.lagged_values, i, load_splat(inputs.token_values, token))
            set_row(work.lagged_asinhs, i, load_splat(inputs.token_asinhs, token))


@inlined
def _embed(window: int, position: int, sizes: _Sizes, inputs: _Inputs, work: _Workspace) -> None:
    """Record the picked token's value, and write its embedding as the first source."""
    width = sizes.width
    sources, picked = work.sources, work.picked
    for lane in range(LANES):
        token = int(picked[lane])
        work.future_values[position * LANES + lane] = inputs.token_values[token]
        work.future_asinhs[position * LANES + lane] = inputs.token_asinhs[token]
    _gather_lags(window, position, sizes, inputs, work)

    linear(inputs.lag_embedding, work.lagged_asinhs, sources, width, sizes.n_lags)
    known_start = (window * sizes.n_future + position) * width
    for i in range(width):
        embedded = get_row(sources, i) + load_splat(inputs.known_embeddings, known_start + i)
        set_row(sources, i, embedded)
    for lane in range(LANES):
        for i in range(width):
            sources[i * LANES + lane] += inputs.embeddings[int(picked[lane]) * width + i]


@compiled
def sample(
    first: int,
    stop: int,
    size_tuple: tuple[int, ...],
    input_tuple: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    workspace: tuple[ndarray, ...],
) -> None:
    """Fill the one output, (windows, n_draws, paths), with the drawn differences in bins.

    An item is one group of sixteen paths of one window.
    """
    sizes = _Sizes(*size_tuple)
    inputs = _Inputs(*input_tuple)
    work = _Workspace(*workspace)
    for item in range(first, stop):
        window, group = divmod(item, sizes.n_groups)
        for i in range(sizes.width):
            set_row(work.hidden, i, load_splat(inputs.context_hidden, window * sizes.width + i))
        _gather_lags(window, -1, sizes, inputs, work)  # Position -1 is the end of the context.

        n_drawn = 0
        for position in range(sizes.n_future):
            if position % sizes.n_slots < sizes.n_known_slots:
                known = window * (sizes.origin + sizes.n_future) + sizes.origin + position
                set_row(work.picked, 0, load_splat(inputs.tokens, known))
            else:
                # A token is predicted from the position before it, so that slot's prior is used.
                previous_slot = (position + sizes.n_slots - 1) % sizes.n_slots
                uniforms = get_row(inputs.uniforms, n_drawn * sizes.n_groups + group)
                drawn = _draw(previous_slot, uniforms, sizes, inputs, work)
                output_row = (window * sizes.n_draws + n_drawn) * sizes.n_groups + group
                set_row(outputs[0], output_row, drawn)
                n_drawn += 1
            if position + 1 < sizes.n_future:  # Nothing is predicted from the last position.
                _embed(window, position, sizes, inputs, work)
                _run_blocks(window, position, sizes, inputs, work)
