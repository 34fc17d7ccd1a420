"""Read a backbone from the hub, a folder or a GGUF file, once however many forecasters use it."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from skdelta.networks.time_llm.backbone import IS_CAUSAL, Backbone, as_array, import_transformers
from skdelta.runtime import seeded

_IN_USE: WeakValueDictionary[tuple[Any, ...], Backbone] = WeakValueDictionary()
_LOCK = threading.Lock()


def load_backbone(llm: str | os.PathLike, n_layers: int, dtype: str) -> Backbone:
    path = Path(llm).expanduser()
    files = sorted(path.iterdir()) if path.is_dir() else [path] if path.exists() else []
    source = str(path.resolve()) if path.exists() else str(llm)
    key = source, tuple(file.stat().st_mtime_ns for file in files), n_layers, dtype
    with _LOCK:
        if (backbone := _IN_USE.get(key)) is None:
            transformers = import_transformers()
            with quiet(), seeded(0):
                backbone = _IN_USE[key] = _read(transformers, source, n_layers, dtype)
    return backbone


def _read(transformers: Any, source: str, n_layers: int, dtype: str) -> Backbone:
    with _explained(source):
        name, options = _locate(source)
        config = transformers.AutoConfig.from_pretrained(name, **options)
    if config.model_type not in IS_CAUSAL:
        raise ValueError(
            f"llm={source!r} is of the {config.model_type} family. Use one of {list(IS_CAUSAL)}."
        )
    if n_layers > config.num_hidden_layers:
        raise ValueError(
            f"llm_layers is {n_layers}, but llm has {config.num_hidden_layers}. Lower it."
        )
    config.num_hidden_layers = n_layers
    extra = {} if IS_CAUSAL[config.model_type] else {"add_pooling_layer": False}
    with _explained(source):
        model, report = transformers.AutoModel.from_pretrained(
            name, config=config, dtype=dtype, output_loading_info=True, **options, **extra
        )
        if missing := sorted(report["missing_keys"]):
            raise ValueError(f"its files lack {len(missing)} weights, such as {missing[0]}")
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
        # Without tokenizer files, transformers makes one that knows only special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise ValueError("it has no tokenizer")
    weights = {key: as_array(weight) for key, weight in model.state_dict().items()}
    return Backbone(
        config.to_json_string(use_diff=False), tokenizer.backend_tokenizer.to_str(), weights
    )


def _locate(source: str) -> tuple[str, dict[str, Any]]:
    import huggingface_hub as hub

    path, options = Path(source), {"trust_remote_code": False, "local_files_only": True}
    if path.is_file():
        return str(path.parent), options | {"gguf_file": path.name}
    if path.is_dir():
        return source, options
    try:  # one short try: transformers itself would retry for minutes
        hub.get_hf_file_metadata(hub.hf_hub_url(source, "config.json"), timeout=5)
    except Exception:
        return source, options  # it may be in the cache
    return source, options | {"local_files_only": False}


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each file format has errors of its own
        raise OSError(
            f"Could not load llm={source!r}: {str(error).strip().splitlines()[0]} Pass as llm a "
            "local folder with the model and its tokenizer, a GGUF file, or a hub name that can "
            "be reached. The extra '.[llm]' installs what these need."
        ) from error


@contextmanager
def quiet() -> Iterator[None]:
    """Cutting layers is reported as a fault, and the GGUF reader always draws a bar."""
    logging = import_transformers().logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        with redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.set_verbosity(verbosity)
