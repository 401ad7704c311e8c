"""One random draw of each task. docs/paper.md lists the choices that the paper leaves open."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_nrlrg.backbones import RandomSigmoid
from torch_nrlrg.datasets import ETEXDataset, SwedishTemperatureDataset, Weather
from torch_nrlrg.graph import kernel_graph

PAPER_SNR_DB = 10


@dataclass(frozen=True)
class Trial:
    features: Tensor  # [N, K]
    targets: Tensor  # [N, M], with noise
    test_features: Tensor
    test_targets: Tensor  # without noise; NaN is not scored
    coordinates: Tensor  # [M, 2]
    adjacency: Tensor  # [M, M], the paper's kernel

    def first_nodes(self, count: int) -> "Trial":
        """The edges keep the whole graph's bandwidth, since growing may not change old edges."""
        return replace(
            self,
            targets=self.targets[:, :count],
            test_targets=self.test_targets[:, :count],
            coordinates=self.coordinates[:count],
            adjacency=self.adjacency[:count, :count],
        )


def sweden(data: SwedishTemperatureDataset, size: int, seed: int, *, shuffle: bool) -> Trial:
    """One day's temperatures in 25 cities predict theirs two days later."""
    generator = torch.Generator().manual_seed(seed)
    today, later = data.temperature[:90, :25], data.temperature[2:92, :25]
    order = torch.randperm(90, generator=generator) if shuffle else torch.arange(90)
    train, test = _subset(order[:64], size, generator), order[64:]
    noisy = add_noise(later[train], PAPER_SNR_DB, generator)
    return _trial(today[train], noisy, today[test], later[test], data.coordinates[:25])


def etex(data: ETEXDataset, size: int, seed: int) -> Trial:
    """Of the 60 stations that most often measured tracer, 30 predict the other 30."""
    generator = torch.Generator().manual_seed(seed)
    reached = (data.concentration > 0).sum(0).argsort(descending=True, stable=True)[:60]
    inputs, outputs = reached[torch.randperm(60, generator=generator)].split(30)
    order = torch.randperm(60, generator=generator)
    sigmoid = RandomSigmoid(
        30, 60, seed=int(torch.randint(2**31, (), generator=generator))
    ).double()
    train, test = _subset(order[:40], size, generator), order[40:]
    # The paper's recursion takes no gaps. The filling reads training rows only.
    means = data.concentration[train].nanmean(0).nan_to_num()
    filled = torch.where(data.concentration.isnan(), means, data.concentration)
    features = sigmoid(filled[:, inputs])
    noisy = add_noise(filled[train][:, outputs], PAPER_SNR_DB, generator)
    measured = data.concentration[test][:, outputs]
    return _trial(features[train], noisy, features[test], measured, data.coordinates[outputs])


def us_stations(data: Weather, size: int, seed: int, *, snr_db: float) -> Trial:
    """30 stations predict the others on the same day."""
    generator = torch.Generator().manual_seed(seed)
    days, stations = (torch.randperm(n, generator=generator) for n in data.temperature.shape)
    inputs, outputs = (data.temperature[:, part].double() for part in stations.tensor_split([30]))
    train, test = _subset(days[:256], size, generator), days[256:]
    noisy = add_noise(outputs[train], snr_db, generator)
    coordinates = data.coordinates[stations[30:]]
    return _trial(inputs[train], noisy, inputs[test], outputs[test], coordinates)


def add_noise(signal: Tensor, snr_db: float, generator: torch.Generator) -> Tensor:
    variance = signal.square().mean() / 10 ** (snr_db / 10)
    noise = torch.randn(signal.shape, generator=generator, dtype=signal.dtype)
    return signal + variance.sqrt() * noise


def _subset(rows: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """In time order, so that contiguous folds are stretches of time."""
    return rows[torch.randperm(len(rows), generator=generator)[:size]].sort().values


def _trial(
    features: Tensor,
    targets: Tensor,
    test_features: Tensor,
    test_targets: Tensor,
    coordinates: Tensor,
) -> Trial:
    adjacency = kernel_graph(coordinates, metric="geodesic").adjacency
    return Trial(features, targets, test_features, test_targets, coordinates, adjacency)
