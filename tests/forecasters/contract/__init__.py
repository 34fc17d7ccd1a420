"""What every exported forecaster must do. A new one is picked up through the ``cls`` fixture."""
