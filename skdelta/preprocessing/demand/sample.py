"""Choose how much history the demand model reads, and the sample that its prior is learnt from.

The sample is systematic: it is evenly spaced in the order of the pairs' mean values. So it does not
depend on how the series were named or listed. A pair is one column of one series.
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.effects.reading import n_steps_read
from skdelta.preprocessing.ordering import order_by_content
from skdelta.runtime import map_in_threads

# A fit reads between these numbers of steps, if the series have as many.
_STEPS_READ = 1000, 3000
# The sample has about this many values in all, in between these numbers of pairs.
_VALUES_IN_SAMPLE = 50_000
_PAIRS_IN_SAMPLE = 12, 96
# A covariate must vary in this many pairs, to show its effect on a pair in which it has not varied.
_FEWEST_WITH_VARIATION = 5


def n_steps_fitted(sales: Sales, series: ndarray) -> int:
    """Return how many of the latest steps of some series the demand model is fitted to."""
    longest = max(int(sales.panel.lengths[series].max()), 2)
    return min(int(np.clip(n_steps_read(sales.schema), *_STEPS_READ)), longest)


def sample_by_size(panel: Panel, pairs: ndarray, length: int) -> ndarray:
    """Pick some of the pairs, from the smallest seller to the largest and in that order.

    The more steps (``length``) are to be read of each, the fewer are picked.
    """
    n_wanted = min(int(np.clip(_VALUES_IN_SAMPLE // length, *_PAIRS_IN_SAMPLE)), len(pairs))
    wanted_ranks = np.linspace(0, len(pairs) - 1, n_wanted).round().astype(int)
    parts = [part for _, part in panel.parts()]
    means = np.concatenate(map_in_threads(lambda part: part.mean(part.values)[0], parts))
    sizes = means.ravel()[pairs]
    # Slow sellers often tie. The rounding makes them tie in any unit.
    sizes = np.round(sizes / max(np.abs(sizes).max(), 1e-300), 12)

    # The ties that matter are broken by the times of the sales.
    tied = np.flatnonzero(np.isin(sizes, np.sort(sizes)[wanted_ranks]))
    n_columns = panel.values.shape[1]
    series, column = np.divmod(pairs[tied], n_columns)
    ranks_by_content = order_by_content(panel.select(series)).argsort()
    tie_breakers = np.zeros(len(pairs), int)
    tie_breakers[tied] = ranks_by_content[np.arange(len(tied)) * n_columns + column]
    return np.asarray(pairs[np.lexsort((tie_breakers, sizes))[wanted_ranks]])


def quiet_examples(sales: Sales, noisy: ndarray, quiet: ndarray, length: int) -> ndarray:
    """Pick quiet pairs that show the effect of a covariate which varies in too few noisy pairs.

    They join the sample for the sake of the prior, and are not forecast by the demand model.
    """
    if not len(quiet) or not sales.schema.covariates:
        return quiet[:0]
    varies_in_noisy = sales.varying_covariates[noisy // sales.n_columns]
    varies_in_quiet = sales.varying_covariates[quiet // sales.n_columns]
    is_rare = varies_in_noisy.sum(axis=0) < _FEWEST_WITH_VARIATION
    needs_examples = is_rare & ~varies_in_noisy.all(axis=0)
    examples = quiet[varies_in_quiet[:, needs_examples].any(axis=1)]
    return sample_by_size(sales.panel, examples, length) if len(examples) else examples
