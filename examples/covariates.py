"""Forecast US production through the recession of 2008. Saves covariates.png.

Unemployment is treated as known ahead, as in a what-if scenario; income is not.
"""

from sktime.datasets import load_uschange
from sktime.utils.plotting import plot_series

from skdelta import DeltaProductForecaster

changes = load_uschange()[1].reset_index(drop=True)[:162]  # Quarters, from 1970 to mid-2010.
y = changes["Production"]
X = changes[["Unemployment", "Income"]]
past, actual = y[:-12], y[-12:]

without_covariates = DeltaProductForecaster(random_state=0).fit(past, fh=12).predict()
model = DeltaProductForecaster(past_covariates=["Income"], random_state=0)
with_covariates = model.fit(past, X[:-12], fh=12).predict(X=X[-12:][["Unemployment"]])

forecasts = {"without covariates": without_covariates, "with covariates": with_covariates}
for name, forecast in forecasts.items():
    print(f"{name}: mean absolute error {(forecast - actual).abs().mean():.2f}")
figure, _ = plot_series(y[-36:], *forecasts.values(), labels=["actual", *forecasts])
figure.savefig("covariates.png", bbox_inches="tight")
