"""Which objective to train with: test error on the weather data, and what it takes to get there.

Every contender tries 8 settings for each seed, and keeps the setting and the step with the least
validation error. The kept setting is then run again to be timed and tested.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import mean, median, stdev

import torch
from torch import nn

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP, RandomSigmoid
from torch_nrlrg.lightning import LRGModule, WeatherDataModule

INPUTS, WIDTH, MAX_STEPS = 30, 32, 3000
SCENARIOS = {"clean": {}, "noisy": {"train_size": 40, "noise_std": 4.0}}
LINEAR = "MLP + nn.Linear"


def grid(**axes):
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def candidates(decays, objective_decays, betas):
    rates = [3e-3, 1e-2]
    # The objectives take far fewer steps, so they need more decay in each.
    objective = grid(lr=rates, weight_decay=objective_decays, alpha=[1, 10], beta=betas[:1])
    return {
        LINEAR: grid(lr=rates, weight_decay=decays),
        **dict.fromkeys(("cost", "holdout", "loo"), objective),
        "random sigmoid": grid(scale=[0.1, 1], alpha=[0.3, 3], beta=betas),
        "ridge on inputs": grid(alpha=[0.1 * 3**power for power in range(8)], beta=[0]),
        "head on inputs": grid(alpha=[1, 3, 10, 30], beta=betas),
    }


# On noisy labels all contenders validate best with stronger penalties, so their ranges move up.
SETTINGS = {
    "clean": candidates(decays=[0, 0.3, 1, 3], objective_decays=[3, 10], betas=[0.01, 0.3]),
    "noisy": candidates(decays=[1, 3, 10, 30], objective_decays=[10, 30], betas=[0.3, 1]),
}


class LinearBaseline(nn.Module):
    """The same backbone under a trained layer, given each node's mean as the head's bias is."""

    def __init__(self, data, lr, weight_decay):
        super().__init__()
        targets = data.tensors("train")[1]
        self.level = targets.mean(0)
        self.spread = (targets - self.level).std()
        self.layers = nn.Sequential(
            data.scaler, MLP(INPUTS, WIDTH), nn.Linear(WIDTH, data.num_nodes)
        )
        self.lr, self.weight_decay = lr, weight_decay

    def forward(self, inputs):
        return self.level + self.spread * self.layers(inputs)

    def loss(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.lr, weight_decay=self.weight_decay)


def build(name, setting, data):
    if name == LINEAR:
        return LinearBaseline(data, **setting)
    trained = "lr" in setting
    if trained:
        backbone, width = MLP(INPUTS, WIDTH), WIDTH
    elif "scale" in setting:
        backbone, width = RandomSigmoid(INPUTS, 256, scale=setting["scale"]), 256
    else:
        backbone, width = nn.Identity(), INPUTS
    penalties = {key: setting[key] for key in ("alpha", "beta")}
    head = NRLRGHead(width, data.graph, bias=True, bias_beta=0.0, **penalties)
    training = {key: setting[key] for key in ("lr", "weight_decay") if trained}
    module = LRGModule(backbone, head, name if trained else "cost", **training)
    module.scaler = data.scaler
    return module


@dataclass(frozen=True)
class Point:
    step: int
    seconds: float  # of the steps so far and one fit of the head, without validation
    val: float
    test: float | None


def rmse(model, inputs, targets):
    with torch.no_grad():
        return (model(inputs) - targets).square().mean().sqrt().item()


def train(name, setting, data, seed, test=False) -> Iterator[Point]:
    """Full-batch steps, looked at every 20 %, until the best lies three times as far back."""
    torch.manual_seed(seed)
    model = build(name, setting, data)
    optimizer = model.configure_optimizers()
    (inputs, targets), validation = data.tensors("train"), data.tensors("val")
    step, seconds, best = 0, 0.0, None
    while True:
        start = time.perf_counter()
        if name != LINEAR:
            model.head.fit(model.features(inputs), targets)
        elapsed = seconds + time.perf_counter() - start
        errors = rmse(model, *validation), None
        if test:
            errors = errors[0], rmse(model, *data.tensors("test"))
        yield (point := Point(step, elapsed, *errors))
        best = point if best is None or point.val < best.val else best
        # A trained last layer starts from nothing and has early plateaus, so it gets longer.
        patience = max(3 * best.step, 400 if name == LINEAR else 60)
        if "lr" not in setting or step >= min(patience, MAX_STEPS):
            return
        steps, start = min(max(1, math.ceil(step / 5)), MAX_STEPS - step), time.perf_counter()
        for _ in range(steps):
            order = torch.randperm(len(inputs))
            optimizer.zero_grad()
            model.loss((inputs[order], targets[order])).backward()
            optimizer.step()
        step, seconds = step + steps, seconds + time.perf_counter() - start


def tuned(name, settings, data, seed):
    return min(settings, key=lambda s: min(p.val for p in train(name, s, data, seed)))


def report(scenario, curves):
    print(f"\n{scenario}: test RMSE as mean ± standard deviation over seeds, the rest as medians\n")
    print(
        "| contender | test RMSE, °C | seeds better than `nn.Linear` | steps | ms "
        "| seeds that match | share of steps | share of time |\n" + "|---" * 8 + "|"
    )
    best = {name: [min(c, key=lambda p: p.val) for c in runs] for name, runs in curves.items()}
    for name, runs in curves.items():
        errors = [point.test for point in best[name]]
        wins = sum(
            own.test < other.test for own, other in zip(best[name], best[LINEAR], strict=True)
        )
        # A seed that never matches the baseline's validation error counts as infinitely slow.
        never = Point(math.inf, math.inf, math.inf, None)
        pairs = [
            (next((point for point in curve if point.val <= goal.val), never), goal)
            for curve, goal in zip(runs, best[LINEAR], strict=True)
        ]
        print(
            f"| {name} | {mean(errors):.2f} ± {stdev(errors) if len(errors) > 1 else 0:.2f} "
            f"| {wins} | {median(p.step for p in best[name]):.0f} "
            f"| {1000 * median(p.seconds for p in best[name]):.0f} "
            f"| {sum(match is not never for match, _ in pairs)} "
            f"| {median(match.step / max(goal.step, 1) for match, goal in pairs):.2f} "
            f"| {median(match.seconds / goal.seconds for match, goal in pairs):.2f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--settings", type=Path, help="a JSON file that keeps the tuned settings")
    parser.add_argument("--tune-only", action="store_true", help="fill that file, and time nothing")
    args = parser.parse_args()
    torch.set_num_threads(1)
    chosen = {}
    if args.settings and args.settings.exists():
        chosen = json.loads(args.settings.read_text())
    for scenario in args.scenarios:
        curves = {name: [] for name in SETTINGS[scenario]}
        for seed in args.seeds:
            data = WeatherDataModule(INPUTS, seed=seed, **SCENARIOS[scenario])
            for name, settings in SETTINGS[scenario].items():
                if (key := f"{scenario}, seed {seed}, {name}") not in chosen:
                    chosen[key] = tuned(name, settings, data, seed)
                    if args.settings:
                        args.settings.write_text(json.dumps(chosen, indent=1))
                if not args.tune_only:
                    next(train(name, chosen[key], data, seed))  # pays the costs of a first call
                    curves[name].append(list(train(name, chosen[key], data, seed, test=True)))
        if not args.tune_only:
            report(scenario, curves)


if __name__ == "__main__":
    main()
