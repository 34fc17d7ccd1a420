"""This package is Time-LLM (Jin et al. 2024): a frozen language model that reads patches.

``network`` holds the trained layers, and is the place to start. ``prompt`` writes the text that
precedes the patches, and ``reader`` runs the language model over both. That model is the
``backbone``, which ``loading`` reads from files.
"""
