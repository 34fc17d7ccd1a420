"""Each model against plain oracles and worked values."""
