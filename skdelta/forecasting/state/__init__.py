"""What a fitted forecaster holds: its model and the state of its series."""
