"""A new station's error against the number of readings it has, on the US weather data.

python benchmarks/newcomers.py
"""

import argparse

import numpy as np
import torch
from sklearn.linear_model import RidgeCV

from torch_nrlrg import NRLRGHead
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.graph import knn_graph

READINGS = (0, 2, 5, 30, 100)
TRAINING_DAYS, VALIDATION_DAYS = 256, 40


def own_ridge(features, readings, unseen):
    """Each station's penalty is chosen by leave-one-out on its own readings."""
    if len(features) == 0:
        return torch.full((len(unseen), readings.shape[1]), torch.nan)
    ridge = RidgeCV(np.logspace(-2, 5, 29), alpha_per_target=True)
    return torch.from_numpy(ridge.fit(features.numpy(), readings.numpy()).predict(unseen.numpy()))


def mean_squared_errors(seed, chronological, scored_days, **tune_options):
    """[readings, method] for one choice of 30 input, 90 old and 20 new stations."""
    weather = load_us_weather(complete_only=True)
    generator = torch.Generator().manual_seed(seed)
    inputs, old, new = torch.randperm(140, generator=generator).split([30, 90, 20])
    days = torch.arange(365) if chronological else torch.randperm(365, generator=generator)
    temperature = weather.temperature.double()[days]
    training, validation, test = temperature.tensor_split(
        [TRAINING_DAYS, TRAINING_DAYS + VALIDATION_DAYS]
    )
    unseen = validation if scored_days == "validation" else test
    graph = knn_graph(weather.coordinates[old], metric="geodesic")
    edges = graph.edge_weights(weather.coordinates[new])
    shares = edges[:, :90] / edges[:, :90].sum(1, keepdim=True)
    features, unseen_features = training[:, inputs], unseen[:, inputs]
    head = NRLRGHead(30, graph.adjacency, bias=True).tune(
        features, training[:, old], **tune_options
    )
    tuned = head.state_dict()
    neighbours_then, neighbours_now = head(features) @ shares.T, head(unseen_features) @ shares.T
    errors = []
    for count in READINGS:
        recent = slice(TRAINING_DAYS - count, None)
        readings = torch.full((TRAINING_DAYS, len(new)), torch.nan, dtype=torch.float64)
        readings[recent] = training[recent, new]
        head.load_state_dict(tuned)
        offset = (readings - neighbours_then).nanmean(0).nan_to_num()
        predictions = [
            head.grow(edges, readings)(unseen_features)[:, 90:],
            own_ridge(features[recent], readings[recent], unseen_features),
            neighbours_now + offset,
        ]
        errors.append([(p - unseen[:, new]).square().mean().item() for p in predictions])
    return errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--choices", type=int, default=10, help="of stations and days")
    parser.add_argument("--days", choices=["test", "validation"], default="test")
    arguments = parser.parse_args()
    for chronological in (False, True):
        errors = np.array(
            [
                mean_squared_errors(seed, chronological, arguments.days)
                for seed in range(arguments.choices)
            ]
        )
        print(f"\nRMSE in °C, {'chronological' if chronological else 'random'} split of days\n")
        print("| readings | head | own ridge | neighbours + offset | head / better | range |")
        print("|---|---|---|---|---|---|")
        for count, each in zip(READINGS, errors.transpose(1, 0, 2), strict=True):
            ours, ridge, neighbours = np.sqrt(each.mean(0))
            ratios = np.sqrt(each[:, 0] / np.nanmin(each[:, 1:], 1))
            print(
                f"| {count} | {ours:.2f} | {'–' if count == 0 else f'{ridge:.2f}'} | "
                f"{neighbours:.2f} | {ours / np.fmin(ridge, neighbours):.3f} | "
                f"{ratios.min():.2f} to {ratios.max():.2f} |"
            )


if __name__ == "__main__":
    main()
