"""What a network is told about a window, each under its name."""
