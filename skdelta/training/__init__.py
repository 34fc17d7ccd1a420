"""Train any of the networks, on one device or in several processes.

``workers.run_training`` is the entry point. It runs ``loop.train`` according to a ``plan.Plan``.
"""
