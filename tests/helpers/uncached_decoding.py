"""DiffGPT decoding that reads the whole sequence again for every token of every path."""

from dataclasses import replace

import torch


@torch.no_grad()
def decode_uncached(network, batch, sampling):
    layout, n_slots = network.layout, network.n_slots
    n_steps = batch.tokens.shape[1] - layout.context_length
    paths = []
    for uniforms in sampling.uniforms(n_steps * layout.n_columns).T:
        path, drawn = replace(batch, tokens=batch.tokens.clone()), []
        for step in range(layout.context_length, batch.tokens.shape[1]):
            for slot in range(layout.n_covariates, n_slots):
                tokens, recalled, calendar, places = network.inputs(path, step * n_slots + slot)
                logits = network.logits(
                    network(tokens, recalled, calendar, places), recalled, places
                )
                picked, within = sampling.draw(logits[:, -1:], uniforms[len(drawn), None])
                path.tokens[:, step, slot] = picked[:, 0] + 1
                drawn.append(picked[:, 0] + 1 - network.zero_token + within[:, 0])
        paths.append(torch.stack(drawn, dim=1).view(len(batch), n_steps, -1))
    return torch.stack(paths, dim=-1)
