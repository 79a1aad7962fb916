"""The network inside one's own PyTorch code, here with a loss on the worst user's rate."""

import torch

import unfolded_isac as isac

problem = isac.make_problem(
    isac.make_channels(count=16, split="train"), isac.Objective(utility="rate")
)
network = isac.Unfolded(num_layers=4)
optimiser = torch.optim.Adam(network.parameters(), lr=0.1)

for update in range(31):
    sinr = isac.score(problem, network(problem).design).sinr  # [realisation, subcarrier, user]
    worst_rate = torch.log2(1 + sinr).mean(1).amin(1).mean()
    optimiser.zero_grad()
    (-worst_rate).backward()
    optimiser.step()
    if update % 10 == 0:
        print(f"{worst_rate:.2f} bit/s/Hz")
