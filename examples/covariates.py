"""Forecast US consumption growth with and without other indicators. Saves covariates.png.

Income and savings are treated as known ahead, as in a what-if scenario; the others are not.
"""

from sktime.datasets import load_uschange
from sktime.utils.plotting import plot_series

from skdelta import DeltaProductForecaster

y, X = load_uschange()
y, X = y.reset_index(drop=True), X.reset_index(drop=True)
past, actual = y[:-12], y[-12:]

alone = DeltaProductForecaster(random_state=0).fit(past, fh=12).predict()
model = DeltaProductForecaster(past_covariates=["Production", "Unemployment"], random_state=0)
informed = model.fit(past, X[:-12], fh=12).predict(X=X[-12:][["Income", "Savings"]])

forecasts = {"without covariates": alone, "with covariates": informed}
for name, forecast in forecasts.items():
    print(f"{name}: mean absolute error {(forecast - actual).abs().mean():.2f}")
figure, _ = plot_series(y[-36:], *forecasts.values(), labels=["actual", *forecasts])
figure.savefig("covariates.png", bbox_inches="tight")
