"""Ways of explaining a series by its dates and covariates, each weighed by its track record."""
