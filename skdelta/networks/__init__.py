"""This package holds the networks as plain torch modules. ``base`` has the legend of shapes."""
