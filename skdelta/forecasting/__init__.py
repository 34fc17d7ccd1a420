"""From parameters and frames to a model, and from a model to forecasts and saved state."""
