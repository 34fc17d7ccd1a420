"""Tables and pictures that are read from a fitted state or from a forecast."""
