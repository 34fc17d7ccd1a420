"""This module runs the frozen language model over a prompt and the patches that follow it.

A window's input is the task's text, its own statistics, and then its patches. There are three ways
to run it, by the model's family:

- A causal model reads the task once, and keeps its keys and values in a cache.
- A bidirectional model reads everything in one padded batch.
- Any other model reads the prompts of each length separately, so that it needs no padding.
"""

from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from skdelta.networks.time_llm.backbone import BIDIRECTIONAL, CAUSAL, Backbone, import_transformers


class Reader:
    """A callable that runs the backbone.

    It is not a torch module, so the backbone is never trained, copied or moved with the network.
    """

    def __init__(self, backbone: Backbone, task: str | None) -> None:
        self.backbone = backbone
        self.task = [] if task is None else backbone.opening + backbone.encode([task])[0]
        self._task_states: dict[torch.device, list[tuple[Tensor, Tensor]]] = {}

    def check_length(self, n_statistics: int, n_patches: int) -> None:
        """Raise an error if the prompt and the patches have more tokens than the model can read."""
        n_prompt = len(self.task) + n_statistics
        limit = self.backbone.max_length
        if n_prompt + n_patches > limit:
            raise ValueError(
                f"The prompt ({n_prompt} tokens) and the patches ({n_patches}) are too long for "
                f"the llm, which reads {limit} tokens. Shorten description or context_length, or "
                "raise patch_length and stride."
            )

    def __call__(self, patches: Tensor, statistics: list[str] | None) -> Tensor:
        """Return the backbone's last hidden states (B, T, width) at the patches (B, T, width).

        ``statistics`` holds each window's part of the prompt, or is None for no prompt at all.
        """
        device = patches.device
        n_patches = patches.shape[1]
        n_task = len(self.task)
        model = self.backbone.model(device)
        embed = model.get_input_embeddings()
        patches = patches.to(embed.weight.dtype)
        if statistics is None:
            return model(inputs_embeds=patches).last_hidden_state.float()

        statistics_ids = [torch.tensor(ids) for ids in self.backbone.encode(statistics)]
        padded_ids = pad_sequence(statistics_ids, batch_first=True, padding_value=-1)
        task_ids = torch.tensor(self.task, dtype=torch.int64).expand(len(statistics), -1)
        ids = torch.cat([task_ids, padded_ids], dim=1).to(device)
        self.check_length(ids.shape[1] - n_task, n_patches)
        if self.backbone.family not in CAUSAL + BIDIRECTIONAL:
            return _read_without_padding(model, ids, patches)
        # Padding is masked and takes no position, so a window reads the same in any batch.
        mask = torch.cat([ids >= 0, ids.new_ones(len(ids), n_patches, dtype=torch.bool)], dim=1)
        positions = mask.cumsum(dim=1) - 1
        words = embed(ids.clamp(min=0))

        def run(inputs: Tensor, start: int, **options: Any) -> Tensor:
            """Read embeddings that begin at token ``start``, and return the last states."""
            stop = start + inputs.shape[1]
            options |= {"attention_mask": mask[:, :stop], "position_ids": positions[:, start:stop]}
            return model(inputs_embeds=inputs, **options).last_hidden_state[:, -n_patches:].float()

        if self.backbone.family in BIDIRECTIONAL:
            return run(torch.cat([words, patches], dim=1), 0, use_cache=False)
        # The prompt cannot see the patches, so it needs no backward pass.
        cached = _with_cache(model, self._cache_of_task(model, device, len(ids)))
        run(words[:, n_task:], n_task, **cached)
        return run(patches, ids.shape[1], **cached)

    def _cache_of_task(self, model: Any, device: torch.device, n_windows: int) -> Any:
        """Return a new key-value cache that holds the task's text for each of the windows."""
        if device not in self._task_states:
            cache = import_transformers().DynamicCache()
            model(input_ids=torch.tensor([self.task], device=device), **_with_cache(model, cache))
            self._task_states[device] = [(layer.keys, layer.values) for layer in cache.layers]
        cache = import_transformers().DynamicCache()
        for layer, states in enumerate(self._task_states[device]):
            cache.update(*(x.expand(n_windows, -1, -1, -1) for x in states), layer)
        return cache


def _read_without_padding(model: Any, ids: Tensor, patches: Tensor) -> Tensor:
    """Read the prompts of each length separately. ``ids`` (B, tokens) is padded with -1."""
    lengths = (ids >= 0).sum(dim=1)
    groups = []
    states = []
    for length in lengths.unique().tolist():
        windows = (lengths == length).nonzero()[:, 0]
        words = model.get_input_embeddings()(ids[windows, :length])
        output = model(inputs_embeds=torch.cat([words, patches[windows]], dim=1))
        groups.append(windows)
        states.append(output.last_hidden_state[:, length:].float())
    original_order = torch.cat(groups).argsort()
    return torch.cat(states)[original_order]


def _with_cache(model: Any, cache: Any) -> dict[str, Any]:
    """Return the arguments that pass a cache, whose name changed within transformers 5."""
    name = "cache" if "cache" in signature(model.forward).parameters else "past_key_values"
    return {name: cache, "use_cache": True}
