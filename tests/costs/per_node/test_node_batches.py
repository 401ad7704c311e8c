"""``tune_batches``, the sums that it keeps, and ``loss="mae"``."""

import numpy as np
import psutil
import pytest
import torch
from node_problems import node_head, node_problem
from node_reference import NodeReference
from problems import assert_same_state, random_problem, relative_error, with_gaps
from scipy.optimize import linprog

from torch_nrlrg import NRLRGHead, NRLRGWarning
from torch_nrlrg._samples import streams
from torch_nrlrg._tuning import folds, summed_folds

PENALTIES = ("alpha", "beta", "bias_beta", "pooling")


def learnable(samples=150, nodes=8, channels=3, gaps=0.1):
    rng = np.random.default_rng(0)
    features, _, graph = node_problem(samples, nodes=nodes)
    weights = rng.normal(size=(4, channels)) + 0.2 * rng.normal(size=(nodes, 4, channels))
    targets = np.einsum("nmk,mkc->nmc", features, weights)
    targets += rng.normal(size=targets.shape)
    return features, with_gaps(torch.from_numpy(targets), gaps), graph


def cut(size, *arrays):
    return list(zip(*(array.split(size) for array in arrays), strict=True))


def chosen(head):
    return {name: getattr(head, name) for name in PENALTIES}


class Unsized:
    """A loader without a length, which writes every batch into the same memory."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        memory = [torch.empty_like(part) for part in self.batches[0]]
        for batch in self.batches:
            yield [room[: len(part)].copy_(part) for room, part in zip(memory, batch, strict=True)]


@pytest.fixture
def as_if_large(monkeypatch):
    """Several chunks, a sample of the rows, and one channel for each fold."""
    monkeypatch.setattr(streams, "_MOST_CHUNK_ROWS", 50)
    monkeypatch.setattr(summed_folds, "_SAMPLED_ENTRIES", 0)
    monkeypatch.setattr(summed_folds, "_LEAST_SAMPLED_ROWS", 100)
    monkeypatch.setattr(folds, "_SCORED_ENTRIES", 0)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("loss", ["mse", "mae"])
def test_the_cuts_between_batches_change_nothing(loss):
    (features, targets, graph), weights = learnable(), torch.linspace(0, 2, 150).double()
    whole = node_head(features, graph, bias=True)
    whole.tune(features, targets, sample_weight=weights, loss=loss)
    head = node_head(features, graph, bias=True)
    head.tune_batches(Unsized(cut(7, features, targets, weights)), loss=loss)
    assert chosen(head) == chosen(whole)
    assert relative_error(head.W, whole.W) < 1e-7
    assert relative_error(head.predict_std(features), whole.predict_std(features)) < 1e-7


@pytest.mark.usefixtures("as_if_large")
def test_one_pass_gives_the_exact_fit_and_finds_a_spike_in_the_features():
    features, targets, graph = learnable(channels=6)
    head = node_head(features, graph, bias=True).tune_batches(iter(cut(32, features, targets)))
    reference = NodeReference(features, targets, graph, bias=True, **chosen(head))
    assert relative_error(head(features), reference(features)) < 1e-6
    features[70, 2, 1], targets[70, 2] = 1e4, 0
    weights = head.tune_batches(cut(32, features, targets)).node_weight
    assert weights[2].max() < 1e-3 < weights[3:].min()


@pytest.mark.parametrize("per_node", [False, True])
def test_own_splits_and_shared_features_are_tuned_as_by_tune(per_node):
    features, targets, graph = learnable(40) if per_node else random_problem(40)
    options = {"splits": 3, "alphas": [0.1, 10], "betas": [0, 0.1], "tie": 0}
    whole, head = (NRLRGHead(4, graph, per_node=per_node) for _ in range(2))
    whole.tune(features, targets, **options)
    head.tune_batches(iter(Unsized(cut(7, features, targets))), **options)
    torch.testing.assert_close(head.tuning.scores, whole.tuning.scores, equal_nan=True)
    assert relative_error(head.W, whole.W) < 1e-9


def test_with_wide_sums_each_fold_scores_some_channels(monkeypatch):
    monkeypatch.setattr(folds, "_SCORED_ENTRIES", 0)
    monkeypatch.setattr(folds, "_WIDE_ENTRIES", 0)
    features, targets, graph = learnable(60, channels=6, gaps=0)
    head = node_head(features, graph)
    head.tune(features, targets, alphas=[1], betas=[0.1], poolings=[0.3], splits=2, tie=0)
    early, late, squares = slice(30), slice(30, None), []
    for training, held, channels in (late, early, [0, 3]), (early, late, [2, 5]):
        fit = NodeReference(features[training], targets[training], graph, beta=0.1, pooling=0.3)
        squares.append(np.square(fit(features[held]) - targets[held].numpy())[..., channels])
    assert head.tuning.scores.item() == pytest.approx(np.mean(squares), rel=1e-6)


def test_a_short_record_is_cut_into_four_equal_folds():
    features, targets, graph = learnable(42)
    options = {"alphas": [0.1, 10], "betas": [0.1], "poolings": [0.1, 1], "tie": 0}
    whole = node_head(features, graph).tune(features, targets, splits=4, **options)
    head = node_head(features, graph).tune_batches(iter(cut(5, features, targets)), **options)
    torch.testing.assert_close(head.tuning.scores, whole.tuning.scores)


def test_readings_in_only_the_last_rows_are_still_split():
    features, targets, graph = learnable()
    targets[:130] = torch.nan
    head = node_head(features, graph).tune_batches(cut(32, features, targets))
    assert head.num_samples == 150
    assert (head(features) - targets).square().nanmean() < 1.5


def test_a_second_pass_that_cannot_be_had_is_refused():
    features, targets, graph = learnable(20)
    head, once = node_head(features, graph).fit(features, targets), iter([(features, targets)])
    before = head.state_dict()
    with pytest.raises(ValueError, match="needs a second pass"):
        head.tune_batches(once, loss="mae")

    class Once:
        def __iter__(self):
            return once

    with pytest.raises(ValueError, match="got 20 rows and then 0"):
        head.tune_batches(Once(), loss="mae", alphas=[1], betas=[1], poolings=[1])
    assert_same_state(head, before)


@pytest.mark.parametrize(
    ("loss", "message"), [("mae", "needs a head with per_node"), ("l1", "'mse' or 'mae'")]
)
def test_other_losses_are_refused(loss, message):
    features, targets, graph = random_problem()
    with pytest.raises(ValueError, match=message):
        NRLRGHead(4, graph).tune(features, targets, loss=loss)


@pytest.mark.parametrize("method", ["fit_batches", "tune_batches"])
def test_sums_beyond_the_memory_are_refused_at_the_first_batch(method):
    width = int(psutil.virtual_memory().total ** 0.5)
    batches = iter([(torch.zeros(1, 2, width), torch.zeros(1, 2))] * 2)
    with pytest.raises(ValueError, match=r"GiB\. Use at most \d+ features"):
        getattr(NRLRGHead(width, 1 - torch.eye(2), per_node=True), method)(batches)
    assert len(list(batches)) == 1


def test_an_error_names_its_batch():
    features, targets, graph = learnable(60)
    features[45, 3, 1] = torch.inf
    with pytest.raises(ValueError, match=r"(?s)sample 5, node 3.*batch 2"):
        node_head(features, graph).fit_batches(cut(20, features, targets))


def test_a_code_for_a_missing_reading_is_named_by_its_row():
    features, targets, graph = learnable(60)
    targets[45, 3, 1] = -9999
    with pytest.warns(NRLRGWarning, match="row 45, node 3, channel 1 is -9999"):
        node_head(features, graph).tune_batches(cut(20, features, targets), betas=[0], tie=0)


@pytest.mark.parametrize("size", [1, 1e9])
def test_a_large_row_that_one_channel_missed_costs_it_no_digits(size):
    features, targets, graph = learnable(gaps=0.05)
    features[9, 2] *= size
    targets[9, 2] = torch.tensor([0, torch.nan, 0])
    sums = node_head(features, graph)._cost.sums(
        node_head(features, graph)._cost.read(features, targets, None, features.device)
    )
    rows = features[~targets[:, 2, 1].isnan(), 2].numpy()
    assert relative_error(sums.moments.gram[2, 1], np.cov(rows.T, ddof=0) * len(rows)) < 1e-13


def least_absolute_errors(design, readings):
    """Their sum, by the dual linear programme."""
    return -linprog(-readings, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.parametrize("bias", [False, True])
def test_absolute_errors_come_near_their_least_and_the_bands_hold(bias):
    features, targets, graph = learnable(1200, nodes=4, channels=2)
    targets += 40 * torch.from_numpy(np.random.default_rng(1).random(targets.shape) < 0.06)
    past, future = slice(600), slice(600, None)
    design = np.pad(features[past], ((0, 0), (0, 0), (0, bias)), constant_values=1)
    least = 0
    for node, channel in np.ndindex(4, 2):
        readings = targets[past, node, channel].numpy()
        seen = ~np.isnan(readings)
        least += least_absolute_errors(design[seen, node], readings[seen])
    squared, absolute = (
        node_head(features, graph, bias=bias).tune(features[past], targets[past], loss=loss, tie=0)
        for loss in ("mse", "mae")
    )
    assert (squared(features) - targets)[past].abs().nansum() > 1.2 * least
    assert (absolute(features) - targets)[past].abs().nansum() < 1.02 * least
    sizes = ((absolute(features) - targets).abs() / absolute.predict_std(features))[future]
    assert (sizes[~sizes.isnan()] < 1.645).double().mean() == pytest.approx(0.9, abs=0.03)
