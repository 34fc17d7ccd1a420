"""Other libraries' forecasters, under the same protocols."""
