"""Plain torch modules. ``base`` has the legend of shapes."""
