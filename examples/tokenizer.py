"""Use the tokenizer in a scikit-learn pipeline, and measure the error of a small vocabulary."""

from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sktime.datasets import load_airline, load_uschange

from skdelta import DiffTokenizer

# Growth in US production follows the change in unemployment, not its level.
changes = load_uschange()[1]
growth = changes["Production"]
levels = changes[["Unemployment"]].cumsum().to_numpy()
pipeline = make_pipeline(DiffTokenizer(), LinearRegression())
search = GridSearchCV(pipeline, {"difftokenizer__order": [1, 2]}, cv=TimeSeriesSplit(3))
print("Best:", search.fit(levels, growth).best_params_, f"R2 {search.best_score_:.2f}")

y = load_airline()
for vocab_size in (16, 64, 256):
    tokenizer = DiffTokenizer(vocab_size, lag=12)
    error = (tokenizer.inverse_transform(tokenizer.fit_transform(y)) - y).abs().max()
    print(f"{vocab_size} tokens: bins of {tokenizer.bin_width_[0]:.2f}, largest error {error:.2f}")
