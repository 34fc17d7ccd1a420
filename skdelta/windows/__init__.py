"""From series to the batches that a network reads: scale, cut, sample and frame."""
