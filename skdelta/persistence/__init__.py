"""Read and write what skdelta keeps in files: saved estimators, and pretrained weights."""
