"""What tuning and gaps cost."""

from dataclasses import replace

import numpy as np
import torch
from contenders import head_for, ours
from measure import median_ms, row, table
from workloads import make


def tuning(out):
    work = make(200)
    # Targets that depend on the features and vary smoothly, so that the scores have a minimum.
    weights = np.linalg.solve(work.smoother().toarray(), work.targets[: work.width].numpy().T)
    features = work.features
    targets = features @ torch.from_numpy(weights).T + work.targets.flip(0)
    grid = {"alphas": np.logspace(-2, 4, 20), "betas": np.logspace(-3, 2, 20)}
    blocks = torch.arange(len(features)).chunk(4)
    others = [torch.cat(blocks[:i] + blocks[i + 1 :]) for i in range(4)]
    folds = [
        (features[a], targets[a], features[b], targets[b])
        for a, b in zip(others, blocks, strict=True)
    ]
    head = head_for(work)  # one head for all refits, so the graph is decomposed only once
    unfitted = head_for(work)

    def refit_every_fold():
        errors = []
        for alpha in grid["alphas"]:
            for beta in grid["betas"]:
                for x, y, held_x, held_y in folds:
                    solution = unfitted.solve(x, y, alpha=alpha, beta=beta)
                    errors.append((solution(held_x) - held_y).square().mean())
        return errors

    with torch.no_grad():
        own = median_ms(lambda: head.tune(features, targets, **grid))
        refits = median_ms(refit_every_fold)
    replace(work, targets=targets, alpha=head.alpha, beta=head.beta).check(head.W)
    table("A 20×20 grid, M = 200", "tune ms", "four-fold refits ms", "refits / tune")
    row(own, refits, refits / own)


def gaps(out):
    complete = make(400, 32, 1200)
    rng, rows = np.random.default_rng(1), np.arange(1200)[:, None]
    # Each node starts at its own time, and loses one long run: 60 % of its readings in all.
    starts = rng.permutation(600)[:400]
    outages = starts + 1 + rng.integers(0, 479, 400)
    missing = (rows < starts) | ((rows >= outages) & (rows < outages + 720 - starts))
    work = replace(complete, targets=complete.targets.masked_fill(torch.tensor(missing), torch.nan))
    title = f"{missing.mean():.0%} of the readings missing, M = 400, K = 32, N = 1,200"
    table(title, "work", "β", "with gaps ms", "complete ms", "ratio")
    for beta in (1.0, 0.01):
        gappy, whole = replace(work, beta=beta), replace(complete, beta=beta)
        for name, prepare in (("first fit", lambda w: lambda: ours(w)()), ("refit", ours)):
            slow = median_ms(prepare(gappy), gappy.check_with_gaps)
            fast = median_ms(prepare(whole), whole.check)
            row(name, beta, slow, fast, slow / fast)
