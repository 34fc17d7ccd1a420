"""Cut windows from prepared series, sample them, and make batches of them."""
