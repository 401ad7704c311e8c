"""The head under export, weight averaging, mixed precision and Python's warning filters."""

import copy
import warnings

import pytest
import torch
from problems import relative_error, reloaded, with_gaps
from std_problems import COSTS, Network
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

from torch_nrlrg import NRLRGHead

AVERAGES = [
    {},
    {"use_buffers": True},
    {"use_buffers": True, "avg_fn": get_ema_avg_fn(0.9)},
    {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.9)},
]


def averaged_after(change, module, **options):
    model = nn.Sequential(nn.Linear(3, 3), module)
    averaged = AveragedModel(model, **options)
    averaged.update_parameters(model)
    model[1] = change(module)
    averaged.update_parameters(model)
    return averaged.module[1]


@pytest.mark.parametrize("options", AVERAGES)
@pytest.mark.parametrize("bias", [False, True])
def test_a_head_that_averaging_has_changed_only_predicts_until_it_is_fitted(options, bias):
    network = Network.of("paper")
    features, targets = network.features, network.targets
    head = network.head(bias=bias, bias_beta=None).fit(features, targets)
    before = head(features)
    averaged = averaged_after(lambda head: head.fit(features, targets + 5), head, **options)
    assert relative_error(averaged(features), before) > 1e-5
    for call in (
        averaged.state_dict,
        lambda: copy.deepcopy(averaged),
        lambda: averaged.to("meta"),
        lambda: averaged.predict_std(features),
        lambda: averaged.partial_fit(features, targets),
        lambda: averaged.grow_at([0.5, 0.5]),
    ):
        with pytest.raises(ValueError, match="overwritten, as by weight averaging"):
            call()
    assert relative_error(reloaded(averaged.fit(features, targets))(features), before) < 1e-12


@pytest.mark.parametrize("options", AVERAGES)
def test_averaging_leaves_a_frozen_head_as_it_is(options):
    network = Network.of("paper")
    head = network.head().fit(network.features, network.targets)
    saved = reloaded(averaged_after(reloaded, head, **options))
    assert torch.equal(saved(network.features), head(network.features))


def test_overwritten_places_are_not_saved():
    network = Network.of("kriging")
    head = network.head().fit(network.features, network.targets)
    averaged = averaged_after(lambda _: head.at([0.9, 0.9]), head.at([0.1, 0.1]))
    with pytest.raises(ValueError, match="overwritten"):
        averaged.state_dict()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "capture", [lambda *given: torch.export.export(*given).module(), torch.jit.trace]
)
def test_growth_in_place_does_not_change_what_was_exported(capture):
    generator, nodes = torch.Generator().manual_seed(0), torch.arange(4000)
    features, targets = torch.randn(20, 4004, generator=generator).split([3, 4001], 1)
    chain = torch.stack([nodes[:-1], nodes[1:]]), None
    head = NRLRGHead(3, chain, beta=0.1, bias=True).fit(features, targets[:, :-1])
    before, memory = head(features), head.W.data_ptr()
    exported = capture(nn.Sequential(head), (features,))
    head.grow((nodes < 2).float(), targets[:, -1])
    assert head.W.data_ptr() == memory
    assert relative_error(head(features)[:, 0], before[:, 0]) > 1e-3
    assert torch.equal(exported(features), before)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_under_autocast_half_features_give_float32_results(cost, half):
    network = Network.of(cost)
    features, targets = network.rows().to(half), 1000 * network.targets  # beyond float16

    def run(rows):
        head = network.head().fit(rows, targets)
        solution = head.solve(rows, targets)
        results = [head(rows), head.predict_std(rows), head.cost(rows, targets)]
        if cost == "paper":
            results += [head.loo_predict(rows, targets), head.to_linear().weight]
        return [*results, solution.W, solution(rows)]

    with torch.autocast("cpu", half):
        results = run(features)
    torch.testing.assert_close(results, run(features.float()), rtol=0, atol=0)


def test_a_lowered_matmul_precision_is_left_as_it_was_and_compiles():
    network = Network.of("paper")
    head, features = network.head().fit(network.features, network.targets), network.features.float()
    expected, backends = head(features), (torch.backends.cuda, torch.backends.mkldnn)
    torch.compiler.reset()
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        flags = [backend.matmul.fp32_precision for backend in backends]
        for model in head, torch.compile(head, backend="eager", fullgraph=True):
            assert torch.equal(model(features), expected)
        assert [backend.matmul.fp32_precision for backend in backends] == flags
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("call", ["cost", "solve", "partial_fit"])
def test_a_step_with_gaps_does_not_make_python_repeat_warnings(cost, call):
    network = Network.of(cost, nodes=40)
    step, batch = getattr(network.head(), call), (network.rows(), with_gaps(network.targets, 0.05))
    step(*batch)  # a first call may import modules, which add filters
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(2):
            warnings.warn("once", stacklevel=1)
            step(*batch)
    assert len(shown) == 1
