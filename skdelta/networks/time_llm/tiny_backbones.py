"""This module makes tiny untrained backbones, for checks that must run with no download."""

import atexit
import shutil
import tempfile
from functools import cache

from skdelta.networks.time_llm.backbone import import_transformers
from skdelta.networks.time_llm.loading import quiet
from skdelta.runtime import seeded


@cache
def tiny_backbone(family: str, width: int = 16) -> str:
    """Save a two-layer model of a family, such as "gpt2", and return the folder's path.

    The folder is removed when this process ends.
    """
    transformers = import_transformers()
    from tokenizers import ByteLevelBPETokenizer

    words = ByteLevelBPETokenizer()
    text = "Forecast steps from the last min max median trend up down lags"
    words.train_from_iterator(
        [f" {text}"], min_frequency=1, show_progress=False, special_tokens=["<s>"]
    )
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=words._tokenizer, bos_token="<s>"
    )
    sizes = {
        "hidden_size": width,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 2,
        "intermediate_size": 32,
        "max_position_embeddings": 512,
        "vocab_size": len(tokenizer),
    }

    folder = tempfile.mkdtemp(prefix=f"skdelta-{family}-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with quiet(), seeded(0):
        config = transformers.AutoConfig.for_model(
            family, bos_token_id=0, eos_token_id=0, initializer_range=0.1, **sizes
        )
        transformers.AutoModel.from_config(config).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return folder
