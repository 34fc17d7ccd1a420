"""Run the backbone over a prompt and the patches after it."""

from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from skdelta.networks.time_llm.backbone import BIDIRECTIONAL, CAUSAL, Backbone, import_transformers


class Reader:
    """Not a module, so the backbone is never trained, copied or moved with the network."""

    def __init__(self, backbone: Backbone, task: str | None) -> None:
        self.backbone = backbone
        self.task = [] if task is None else backbone.opening + backbone.encode([task])[0]
        self._task_states: dict[torch.device, list[tuple[Tensor, Tensor]]] = {}

    def check_length(self, n_statistics: int, n_patches: int) -> None:
        n_prompt, limit = len(self.task) + n_statistics, self.backbone.max_length
        if n_prompt + n_patches > limit:
            raise ValueError(
                f"The prompt ({n_prompt} tokens) and the patches ({n_patches}) are too long for "
                f"the llm, which reads {limit} tokens. Shorten description or context_length, or "
                "raise patch_length and stride."
            )

    def __call__(self, patches: Tensor, statistics: list[str] | None) -> Tensor:
        """The backbone's last hidden states at the patches (B, T, width)."""
        device, n_patches, n_task = patches.device, patches.shape[1], len(self.task)
        model = self.backbone.model(device)
        embed = model.get_input_embeddings()
        patches = patches.to(embed.weight.dtype)
        if statistics is None:
            return model(inputs_embeds=patches).last_hidden_state.float()

        own = [torch.tensor(ids) for ids in self.backbone.encode(statistics)]
        task = torch.tensor(self.task, dtype=torch.int64).expand(len(own), -1)
        ids = torch.cat([task, pad_sequence(own, True, -1)], dim=1).to(device)
        self.check_length(ids.shape[1] - n_task, n_patches)
        if self.backbone.family not in CAUSAL + BIDIRECTIONAL:
            return _plainly(model, ids, patches)
        # Padding is masked and takes no position, so a window reads the same in any batch.
        mask = torch.cat([ids >= 0, ids.new_ones(len(ids), n_patches, dtype=torch.bool)], dim=1)
        positions, words = mask.cumsum(dim=1) - 1, embed(ids.clamp(min=0))

        def run(inputs: Tensor, start: int, **options: Any) -> Tensor:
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
        if device not in self._task_states:
            cache = import_transformers().DynamicCache()
            model(input_ids=torch.tensor([self.task], device=device), **_with_cache(model, cache))
            self._task_states[device] = [(layer.keys, layer.values) for layer in cache.layers]
        cache = import_transformers().DynamicCache()
        for layer, states in enumerate(self._task_states[device]):
            cache.update(*(x.expand(n_windows, -1, -1, -1) for x in states), layer)
        return cache


def _plainly(model: Any, ids: Tensor, patches: Tensor) -> Tensor:
    """Prompts of one length at a time, which need no padding."""
    lengths, order, states = (ids >= 0).sum(dim=1), [], []
    for length in lengths.unique().tolist():
        order.append(which := (lengths == length).nonzero()[:, 0])
        words = model.get_input_embeddings()(ids[which, :length])
        read = model(inputs_embeds=torch.cat([words, patches[which]], dim=1))
        states.append(read.last_hidden_state[:, length:].float())
    return torch.cat(states)[torch.cat(order).argsort()]


def _with_cache(model: Any, cache: Any) -> dict[str, Any]:
    """transformers renamed the argument within version 5."""
    name = "cache" if "cache" in signature(model.forward).parameters else "past_key_values"
    return {name: cache, "use_cache": True}
