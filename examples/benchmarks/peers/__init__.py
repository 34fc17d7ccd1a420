"""These modules run other libraries' forecasters under the same protocols."""
