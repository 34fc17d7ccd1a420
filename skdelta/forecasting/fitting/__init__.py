"""From frames to a fitted state: ``fit`` and ``update``."""
