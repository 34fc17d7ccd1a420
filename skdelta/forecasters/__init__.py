"""Present the networks as sktime forecasters.

``base.py`` has the class that all share. Each of the five estimators has a short file that declares
its parameters and names its network.
"""
