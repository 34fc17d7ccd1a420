"""This module loads a backbone from the Hugging Face hub, a local folder or a GGUF file.

A model is read once, however many forecasters use it. The many errors that the libraries can raise
are turned into a few that say what to do.
"""

import io
import os
import threading
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from skdelta.networks.time_llm.backbone import (
    Backbone,
    as_array,
    import_transformers,
    reading_part,
    without_pooling,
)
from skdelta.runtime import seeded

# These are the backbones that some forecaster still holds, by their source and options.
_IN_USE: WeakValueDictionary[tuple[Any, ...], Backbone] = WeakValueDictionary()
# The latest one is kept alive, or a loop of fits would read it again each time.
_LATEST: deque[Backbone] = deque(maxlen=1)
_LOCK = threading.Lock()
# These are the names of the exceptions which mean that the hub cannot be reached.
_OUTAGES = "ConnectError", "ConnectTimeout", "ProxyError", "OfflineModeIsEnabled"


def load_backbone(llm: str | os.PathLike, n_layers: int, dtype: str) -> Backbone:
    """Return the first ``n_layers`` layers of a language model, from memory if it is loaded."""
    path = Path(llm).expanduser()
    if path.exists():
        source = str(path.resolve())
        files = sorted(path.iterdir()) if path.is_dir() else [path]
    else:
        source = str(llm)
        files = []
    # The files' times are in the key, so that a model which has changed on disk is read again.
    key = source, tuple(file.stat().st_mtime_ns for file in files), n_layers, dtype
    with _LOCK:
        backbone = _IN_USE.get(key)
        if backbone is None:
            _LATEST.clear()  # Free the last model's memory before reading another.
            transformers = import_transformers()
            with quiet(), seeded(0):
                backbone = _read(transformers, source, n_layers, dtype)
            _IN_USE[key] = backbone
        _LATEST.append(backbone)
    return backbone


def _read(transformers: Any, source: str, n_layers: int, dtype: str) -> Backbone:
    """Read a model and its tokenizer, cut it to ``n_layers``, and check that it is usable."""
    name, options, outage = _locate(source)
    with _explained(source, outage):
        config = transformers.AutoConfig.from_pretrained(name, **options)
    if not (hasattr(config, "vocab_size") and hasattr(config, "num_hidden_layers")):
        raise _not_for_text(source, config)
    if n_layers > config.num_hidden_layers:
        raise ValueError(
            f"llm_layers is {n_layers}, but llm has {config.num_hidden_layers}. Lower it."
        )
    config.num_hidden_layers = n_layers
    if layer_types := vars(config).get("layer_types"):
        config.layer_types = layer_types[:n_layers]
    # The GGUF reader always draws a progress bar, so its output is discarded.
    muted = redirect_stderr(io.StringIO()) if "gguf_file" in options else nullcontext()
    with _explained(source, outage), muted:
        model, report = transformers.AutoModel.from_pretrained(
            name,
            config=config,
            dtype=dtype,
            output_loading_info=True,
            **options,
            **without_pooling(config),
        )
        if missing := sorted(report["missing_keys"]):
            raise ValueError(f"its files lack {len(missing)} weights, such as {missing[0]}.")
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
        # Without tokenizer files, transformers makes one that knows only special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise ValueError("it has no tokenizer.")
        tokenizer_json = tokenizer.backend_tokenizer.to_str()
    model = reading_part(model)
    # The patches are passed as word embeddings, so the model must accept those.
    try:
        model(inputs_embeds=model.get_input_embeddings().weight[None, :8])
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise _not_for_text(source, config) from error
    weights = {key: as_array(weight) for key, weight in model.state_dict().items()}
    return Backbone(config.to_json_string(use_diff=False), tokenizer_json, weights)


def _not_for_text(source: str, config: Any) -> ValueError:
    """Build the error for a model that does not read text."""
    return ValueError(
        f"llm={source!r} is of the {config.model_type} family, which does not read word "
        "embeddings. Use a text model, such as one of the GPT-2, Llama, BERT or T5 families."
    )


def _locate(source: str) -> tuple[str, dict[str, Any], Exception | None]:
    """Return a name and options for transformers, and the error if the hub is out of reach."""
    import huggingface_hub as hub

    path = Path(source)
    options = {"trust_remote_code": False, "local_files_only": True}
    if path.is_file():
        return str(path.parent), options | {"gguf_file": path.name}, None
    if path.is_dir():
        return source, options, None
    # Try the hub once, briefly. With no connection, transformers itself would retry for minutes.
    try:
        hub.get_hf_file_metadata(hub.hf_hub_url(source, "config.json"), timeout=5)
    except Exception as error:  # Any failure but an outage is left for transformers to report.
        if type(error).__name__ in _OUTAGES:
            return source, options, error  # The model may still be in the local cache.
    return source, options | {"local_files_only": False}, None


@contextmanager
def _explained(source: str, outage: Exception | None) -> Iterator[None]:
    """Turn any failure to load into one ``OSError`` that gives the cause and the remedy."""
    try:
        yield
    except Exception as error:  # Each file format has errors of its own.
        cause = " ".join(str(error).split())
        if outage is not None:
            cause = f"there is no connection to the hub ({outage}), and no copy in its cache."
        elif "couldn't connect" in cause:  # transformers says this of a slow or broken reply.
            root = _root_cause(error)
            cause = f"the hub gave no sound reply ({type(root).__name__}: {root}). Try again."
        raise OSError(
            f"Could not load llm={source!r}: {cause} Pass as llm a hub name, a local folder with "
            "the model and its tokenizer, or a GGUF file. The extra '.[llm]' installs what these "
            "need."
        ) from error


def _root_cause(error: BaseException) -> BaseException:
    """Return the first exception in a chain of causes."""
    return error if error.__cause__ is None else _root_cause(error.__cause__)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence transformers' logs and progress bars, but for the progress of a download.

    Otherwise it would report the layers that are cut off on purpose as a fault.
    """
    from huggingface_hub import utils as hub

    logging = import_transformers().logging
    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    hub_had_bars = not hub.are_progress_bars_disabled()

    def set_bars(of_transformers: bool) -> None:
        """Switch transformers' own bars on or off, and keep the hub's as they were."""
        # The libraries warn if an environment variable overrules these calls.
        with warnings.catch_warnings(action="ignore"):
            if of_transformers:
                logging.enable_progress_bar()
            else:
                logging.disable_progress_bar()
            if hub_had_bars:
                hub.enable_progress_bars()
            else:
                hub.disable_progress_bars()

    logging.set_verbosity_error()
    set_bars(False)
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        set_bars(had_bars)
