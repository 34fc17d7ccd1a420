"""Read a backbone from the hub, a folder or a GGUF file, once however many forecasters use it."""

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

_IN_USE: WeakValueDictionary[tuple[Any, ...], Backbone] = WeakValueDictionary()
_LATEST: deque[Backbone] = deque(maxlen=1)  # kept alive, or a loop of fits would read it each time
_LOCK = threading.Lock()
_OUTAGES = "ConnectError", "ConnectTimeout", "ProxyError", "OfflineModeIsEnabled"


def load_backbone(llm: str | os.PathLike, n_layers: int, dtype: str) -> Backbone:
    path = Path(llm).expanduser()
    files = sorted(path.iterdir()) if path.is_dir() else [path] if path.exists() else []
    source = str(path.resolve()) if path.exists() else str(llm)
    key = source, tuple(file.stat().st_mtime_ns for file in files), n_layers, dtype
    with _LOCK:
        if (backbone := _IN_USE.get(key)) is None:
            _LATEST.clear()
            transformers = import_transformers()
            with quiet(), seeded(0):
                backbone = _IN_USE[key] = _read(transformers, source, n_layers, dtype)
        _LATEST.append(backbone)
    return backbone


def _read(transformers: Any, source: str, n_layers: int, dtype: str) -> Backbone:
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
    if kinds := vars(config).get("layer_types"):
        config.layer_types = kinds[:n_layers]
    # The GGUF reader always draws a bar.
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
        words = tokenizer.backend_tokenizer.to_str()
    model = reading_part(model)
    try:
        model(inputs_embeds=model.get_input_embeddings().weight[None, :8])
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise _not_for_text(source, config) from error
    weights = {key: as_array(weight) for key, weight in model.state_dict().items()}
    return Backbone(config.to_json_string(use_diff=False), words, weights)


def _not_for_text(source: str, config: Any) -> ValueError:
    return ValueError(
        f"llm={source!r} is of the {config.model_type} family, which does not read word "
        "embeddings. Use a text model, such as one of the GPT-2, Llama, BERT or T5 families."
    )


def _locate(source: str) -> tuple[str, dict[str, Any], Exception | None]:
    """A name and options for transformers, and the error if there is no way to the hub."""
    import huggingface_hub as hub

    path, options = Path(source), {"trust_remote_code": False, "local_files_only": True}
    if path.is_file():
        return str(path.parent), options | {"gguf_file": path.name}, None
    if path.is_dir():
        return source, options, None
    try:  # one short try: with no connection, transformers itself would retry for minutes
        hub.get_hf_file_metadata(hub.hf_hub_url(source, "config.json"), timeout=5)
    except Exception as error:  # any other failure is for transformers to name
        if type(error).__name__ in _OUTAGES:
            return source, options, error  # it may be in the cache
    return source, options | {"local_files_only": False}, None


@contextmanager
def _explained(source: str, outage: Exception | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each file format has errors of its own
        cause = " ".join(str(error).split())
        if outage is not None:
            cause = f"there is no connection to the hub ({outage}), and no copy in its cache."
        elif "couldn't connect" in cause:  # as transformers calls a slow or a broken reply
            root = _root(error)
            cause = f"the hub gave no sound reply ({type(root).__name__}: {root}). Try again."
        raise OSError(
            f"Could not load llm={source!r}: {cause} Pass as llm a hub name, a local folder with "
            "the model and its tokenizer, or a GGUF file. The extra '.[llm]' installs what these "
            "need."
        ) from error


def _root(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _root(error.__cause__)


@contextmanager
def quiet() -> Iterator[None]:
    """Only a download shows its progress. Cutting layers would be reported as a fault."""
    from huggingface_hub import utils as hub

    logging = import_transformers().logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    hub_had_bars = not hub.are_progress_bars_disabled()

    def set_bars(of_transformers: bool) -> None:
        with warnings.catch_warnings(action="ignore"):  # that the environment overrules this
            (logging.enable_progress_bar if of_transformers else logging.disable_progress_bar)()
            (hub.enable_progress_bars if hub_had_bars else hub.disable_progress_bars)()

    logging.set_verbosity_error()
    set_bars(False)
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        set_bars(had_bars)
