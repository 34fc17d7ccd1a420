"""Convert the files of earlier releases, once, on loading. Nothing else knows of older formats."""
