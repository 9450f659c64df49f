"""OT-CFM from torchcfm, with the settings of its single-cell example."""

import itertools
import time

import numpy as np
import torch
from torch import nn


class OTCFM:
    """Three SELU layers of 64, AdamW at 0.001, 3,000 steps of 128 pairs per pair of times."""

    def __init__(self, snapshots, seed):
        from torchcfm.conditional_flow_matching import ExactOptimalTransportConditionalFlowMatcher

        torch.manual_seed(seed)
        np.random.seed(seed)
        began = time.perf_counter()
        size = next(iter(snapshots.values())).shape[1]
        hidden = [
            layer for width in (size + 1, 64, 64) for layer in (nn.Linear(width, 64), nn.SELU())
        ]
        self.network = nn.Sequential(*hidden, nn.Linear(64, size))
        matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.1)
        optimiser = torch.optim.AdamW(self.network.parameters(), 1e-3)
        for _ in range(3000):
            inputs, targets = [], []
            for start, end in itertools.pairwise(snapshots):
                ends = [
                    snapshots[t][torch.randint(len(snapshots[t]), (128,))] for t in (start, end)
                ]
                share, x, velocity = matcher.sample_location_and_conditional_flow(*ends)
                inputs.append(torch.cat([x, start + (end - start) * share[:, None]], 1))
                targets.append(velocity / (end - start))
            optimiser.zero_grad()
            (self.network(torch.cat(inputs)) - torch.cat(targets)).square().mean().backward()
            optimiser.step()
        self.seconds = time.perf_counter() - began

    @torch.no_grad()
    def move(self, x, start, end, steps=100):
        """Follow the learned flow by Euler steps."""
        for t in np.linspace(start, end, steps, endpoint=False):
            x = x + (end - start) / steps * self.network(nn.functional.pad(x, (0, 1), value=t))
        return x
