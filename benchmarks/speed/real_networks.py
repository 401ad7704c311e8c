"""What tuning costs."""

from dataclasses import replace

import numpy as np
import torch
from contenders import head_for
from measure import median_ms, row, table
from sklearn.linear_model import RidgeCV
from workloads import make, outages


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


def seasonal_network(seed=0, nodes=250, width=30, samples=300):
    """Correlated features with a season, weights that vary smoothly, and 30 % missing in runs."""
    work, rng = make(nodes, width, samples), np.random.default_rng(seed)
    season = np.sin(np.arange(samples) * 2 * np.pi / samples)[:, None]
    mixing = rng.normal(size=(width, width)) * 0.8 ** np.arange(width)[:, None]
    features = 3 * season + work.features.numpy() @ mixing + 0.3 * rng.normal(size=(samples, width))
    smoother = replace(work, beta=3.0).smoother().toarray()
    fields = np.linalg.solve(smoother, rng.normal(size=(nodes, width + 1))).T
    targets = 15 + 20 * fields[0] + features @ (1 / width + fields[1:])
    targets += rng.normal(size=targets.shape)
    work = replace(work, features=torch.tensor(features), targets=torch.tensor(targets), bias=True)
    return work.missing(outages(samples, nodes, 0.3, samples // 5, rng))


def tuning_with_gaps(out):
    work = seasonal_network()
    head, features, targets = head_for(work), work.features.numpy(), work.targets.numpy()

    def ridge_on_each_station():
        for readings in targets.T:
            seen = ~np.isnan(readings)
            if seen.sum() > 1:
                RidgeCV(np.logspace(-2, 4, 13)).fit(features[seen], readings[seen])

    own, ridge = (
        median_ms(call, seconds=2)
        for call in (lambda: head.tune(features, targets), ridge_on_each_station)
    )
    tuned = replace(work, alpha=head.alpha, beta=head.beta)
    tuned.check_with_gaps(head.W, head.bias_beta)
    title = f"tune, M = 250, K = 30, N = 300, {np.isnan(targets).mean():.0%} missing in long runs"
    table(title, "tune ms", "RidgeCV ms", "tune / RidgeCV", "best score")
    row(own, ridge, own / ridge, f"{np.nanmin(head.tuning.scores.numpy()):.4f}")
