"""On an accelerator, each public call of each cost gives what the references and the CPU give."""

import copy
import io
import pickle

import pytest
import torch
from accelerator import DEVICE, counting, tf32
from kriging_reference import KrigingReference
from node_reference import NodeReference
from problems import relative_error, with_gaps
from reference import Reference
from std_problems import COSTS, Network

from torch_nrlrg import NRLRGHead
from torch_nrlrg._torch.devices import has_float64, sent
from torch_nrlrg.functional import lrg_solve
from torch_nrlrg.graph import knn_graph, kriging_graph

every_cost = pytest.mark.parametrize("cost", COSTS)
CPU = torch.device("cpu")


def network_of(cost, gaps=0.1):
    """Float32 holds its readings exactly, so all devices get the same numbers."""
    network = Network.of(cost, nodes=9, samples=40)
    network.targets = with_gaps(network.targets, gaps).float().double()
    return network, network.rows().float()


def assert_alike(results, expected, tolerance=1e-6):
    errors = {name: relative_error(results[name].cpu(), expected[name]) for name in expected}
    assert {name: error for name, error in errors.items() if not error < tolerance} == {}
    assert [name for name in expected if results[name].dtype != expected[name].dtype] == []


def reference_of(network, features, graph):
    options = {"bias": True, "beta": 0.1, "bias_beta": 0.02}
    if network.cost == "kriging":
        return KrigingReference(features.double(), network.targets, graph, **options)
    arguments = features.double(), network.targets, graph.adjacency.to_dense()
    if network.cost == "paper":
        return Reference(*arguments, **options)
    return NodeReference(*arguments, pooling=0.01, **options)


@every_cost
@pytest.mark.parametrize("route", ["fresh", "streamed", "batches", "grown", "moved", "loaded"])
def test_however_it_came_to_its_state_it_matches_the_reference(device, cost, route):
    network, on_host = network_of(cost)
    features, targets = on_host.to(device), sent(network.targets, device)
    head, batches = (
        network.head().to(device),
        zip(features.split(25), targets.split(25), strict=True),
    )
    if route == "streamed":
        for batch in batches:
            head.partial_fit(*batch)
    elif route == "batches":
        head.fit_batches(batches)
    elif route == "grown":
        own = {"features": features[:, -1]} if cost == "per_node" else {}
        head.set_graph(network.graph(slice(-1)))
        head.fit(features[:, :-1] if own else features, targets[:, :-1])
        head.grow_at(sent(torch.from_numpy(network.places[-1]), device), targets[:, -1], **own)
    elif route == "moved":
        head = network.head().fit(on_host, network.targets).to(device)
    elif route == "loaded":
        head.load_state_dict(network.head().fit(on_host, network.targets).state_dict())
    else:
        head.fit(features, targets)
    reference = reference_of(network, on_host, head.graph)
    assert head.W.device == (device if has_float64(device) else CPU)
    assert relative_error(head.W.cpu(), reference.W) < 1e-6
    assert relative_error(head(features).cpu(), reference(on_host.double())) < 1e-6


def differentiable_calls(cost, device):
    network, features = network_of(cost, gaps=0.1 * (cost != "paper"))
    features, targets = features.to(device).requires_grad_(), sent(network.targets, device)
    head, alpha = network.head().to(device), torch.tensor(0.5, device=device, requires_grad=True)
    solution = head.solve(features, targets, alpha=alpha)
    results = {"cost": head.cost(features, targets), "W": solution.W, "solve": solution(features)}
    head.fit(features, targets)
    results |= {"forward": head(features), "std": head.predict_std(features)}
    if cost == "paper":
        edges = network.graph().adjacency.to_dense().float().to(device).requires_grad_()
        results["loo"] = head.loo_predict(features, targets, beta=alpha)
        results["lrg_solve"] = W = lrg_solve(features, targets, edges, alpha)
        results["of edges"] = torch.autograd.grad(W.square().sum(), edges, retain_graph=True)[0]
    if cost == "kriging":
        cells = head.at(torch.tensor([[0.25, 0.5], [0.75, 0.5]], device=device))
        results |= {"at": cells(features), "std at": cells.predict_std(features)}
    for name, result in list(results.items()):
        if result.requires_grad:
            (results[f"{name} by features"],) = torch.autograd.grad(
                result.square().sum(), features, retain_graph=True
            )
    results["W by alpha"] = torch.autograd.grad(solution.W.square().sum(), alpha)[0]
    return results


@every_cost
def test_results_and_gradients_come_back_to_the_features(device, cost):
    results = differentiable_calls(cost, device)
    assert {result.device for result in results.values()} == {device}
    assert_alike(results, differentiable_calls(cost, CPU))


def candidates(cost, alphas=(1, 2)):
    """Few, as the simulation is slow."""
    poolings = [0.01] if cost == "per_node" else None
    return {"alphas": alphas, "betas": [0.1], "bias_betas": [0.02], "poolings": poolings}


def changes(cost, device):
    with CPU:
        network, features = network_of(cost)
    features, targets = features.to(device), sent(network.targets, device)
    weights = torch.arange(1.0, 41, device=device)
    alphas, folds = weights[:2], torch.arange(40, device=device).split(20)
    head = network.head().to(device)
    head.tune(features, targets, sample_weight=weights, splits=[folds], **candidates(cost, alphas))
    results = {"tuned": head(features), "std": head.predict_std(features)}
    results |= {"scores": head.tuning.scores.nan_to_num(), "weights": head.node_weight}
    if cost != "paper":
        head.node_weight = weights[:9]
    head.alpha = weights[3]
    head.partial_fit(features[:5], targets[:5], weights[:5], forget=0.9)
    head.grow_at([0.5, 0.5]).remove_nodes(torch.arange(10, device=device) == 3)
    if cost != "kriging":
        head.set_graph(torch.ones(9, 9, device=device)).grow(weights[:9])
    return results | {"changed": head.W}


@every_cost
def test_tuning_and_later_changes(device, cost):
    """The trial fits of tune stop early, at a point that depends on the rounding of float32."""
    expected = changes(cost, CPU)
    with device:  # as the default, so that a tensor made without a device would go there
        results = changes(cost, device)
    assert_alike(results, expected, 1e-4)


@pytest.mark.parametrize(("cost", "loss"), [("paper", "mse"), ("per_node", "mae")])
def test_tuning_on_batches(device, cost, loss):
    network, features = network_of(cost)

    def run(device):
        parts = features.to(device).split(25), sent(network.targets, device).split(25)
        head = network.head().to(device)
        head.tune_batches(list(zip(*parts, strict=True)), loss=loss, **candidates(cost, [1]))
        return {"W": head.W, "std": head.predict_std(features)}

    assert_alike(run(device), run(CPU), 1e-4)


@pytest.mark.parametrize("solver", ["recursive", "spectral", "cg"])
def test_each_solver_grows_and_gives_its_inverse_and_a_linear_layer(device, solver):
    network, features = network_of("paper", gaps=0)

    def run(device):
        head = network.head(solver=solver).to(device).fit(network.features, network.targets)
        if solver == "spectral":
            head.tune(network.features, network.targets, **candidates("paper"))  # without folds
        linear = network.join(head, 0, 40).to_linear()
        assert linear.weight.device == device
        predictions = linear(features.to(device).to(linear.weight.dtype)).float()
        return {"inverse": head.inverse(), "Q": head.Q, "linear": predictions}

    assert_alike(run(device), run(CPU))


@every_cost
def test_float64_data_on_the_host_keeps_its_digits(device, cost):
    network, _ = network_of(cost)
    features, targets = network.rows(), network.targets

    def run(head):
        solution = head.fit(features, targets).solve(features, targets)
        results = {"forward": head(features), "std": head.predict_std(features), "W": solution.W}
        return results | {"cost": head.cost(features, targets), "solve": solution(features)}

    results, expected = run(head := network.head().to(device)), run(network.head())
    assert results["forward"].device == CPU
    assert {results[name].device for name in ("std", "W", "cost", "solve")} == {head.W.device}
    assert_alike(results, expected, 1e-9)
    assert head(features.numpy()).device == head.W.device
    assert relative_error(head(features.numpy()).cpu(), expected["forward"]) < 1e-9


def test_a_head_on_the_host_serves_features_on_the_device(device):
    network, features = network_of("paper")
    head, expected = network.head(), network.head().fit(features, network.targets)(features)
    predictions = head.fit(features.to(device), network.targets)(features.to(device))
    assert predictions.device == device
    assert torch.equal(predictions.cpu(), expected)


def test_a_head_that_was_built_on_the_meta_device_is_loaded_or_moved(device):
    network, features = network_of("paper")
    fitted = network.head().fit(features, network.targets)
    with torch.device("meta"):
        loaded, moved = NRLRGHead(3), network.head()
    loaded.load_state_dict(fitted.state_dict(), assign=True)
    moved.to_empty(device=device).fit(features, network.targets)
    assert_alike({1: loaded(features), 2: moved(features)}, dict.fromkeys([1, 2], fitted(features)))


def test_features_that_float32_would_cancel(device):
    network, features = network_of("paper")
    head, features = network.head().fit(features + 1e4, network.targets - 280), features + 1e4
    expected = head(features.double())
    assert relative_error(head.to(device)(features.to(device)).cpu(), expected) < 1e-6


@pytest.mark.parametrize("module", [*COSTS, "places"])
def test_copies_stay_on_the_device_and_files_go_where_they_are_mapped(device, module):
    network, features = network_of("kriging" if module == "places" else module)
    original = network.head().fit(features, network.targets)
    original = original.at(network.places / 2) if module == "places" else original
    expected = {"forward": original(features), "std": original.predict_std(features)}
    torch.save(original.to(device), file := io.BytesIO())
    mapped = torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=False)
    copies = copy.deepcopy(original).half(), pickle.loads(pickle.dumps(original))
    for other, place in (mapped, CPU), *((each, device) for each in copies):
        assert other.get_buffer("_single_weight").device == place
        rows = features.to(place)
        assert_alike({"forward": other(rows), "std": other.predict_std(rows)}, expected)
    assert {buffer.device for buffer in original.cpu().buffers()} == {CPU}


@every_cost
def test_under_a_default_device(device, cost):
    network, on_host = network_of(cost)
    features, seen = on_host.to(device), []

    def batches():
        seen.append(torch.empty(0).device)
        yield features, network.targets
        seen.append(torch.empty(0).device)

    def run(rows):
        head = network.head().fit_batches(batches())
        head = copy.deepcopy(head.grow_at([0.5, 0.5]).remove_nodes(0))
        results = {"forward": head(rows), "cost": head.cost(rows, network.targets)}
        if cost == "kriging":
            results["at"] = head.at([0.1, 0.2]).predict_std(rows)
        return results | {"std": head.predict_std(rows)}, head

    with device:
        results, head = run(features)
    assert seen == [device, device]
    assert head.get_buffer("_single_weight").device == device
    assert_alike(results, run(on_host)[0])


@pytest.mark.parametrize("build", [knn_graph, kriging_graph])
def test_graphs_are_built_from_coordinates_on_the_device(device, build):
    network, features = network_of("paper")
    places = torch.from_numpy(network.places).float()
    graphs = (build(x, 3, metric="euclidean") for x in (places.to(device), places))
    assert torch.equal(*(NRLRGHead(3, graph).fit(features, network.targets).W for graph in graphs))


def test_a_prediction_is_one_kernel_and_does_not_wait(device):
    network, features = network_of("paper")
    head, features = network.head().fit(features, network.targets).to(device), features.to(device)
    with tf32(), counting() as counts:
        head(features)
    assert (counts.kernels, counts.waits) == (1, 0)


@every_cost
@pytest.mark.parametrize("bias", [False, True])
def test_tf32_changes_nothing_in_kelvin(cost, bias):
    network, features = network_of(cost)
    features = (features + 100).to(DEVICE).requires_grad_()

    def run():
        head = network.head(bias=bias, bias_beta=None, solver="cg").to(DEVICE)
        value = head.fit(features, network.targets).cost(features, network.targets)
        results = {"W": head.W, "forward": head(features), "cost": value}
        results["solve"] = head.solve(features, network.targets)(features)
        results["gradient"] = torch.autograd.grad(value, features)[0]
        return {name: result.cpu() for name, result in results.items()}

    with tf32():
        results = run()
        assert torch.get_float32_matmul_precision() == "high"
    assert_alike(results, run())


def test_tf32_that_cannot_be_switched_off_is_avoided():
    network, features = network_of("paper")
    head = network.head().fit(features + 100, network.targets)
    expected = head(features + 100)
    torch.backends.cuda.matmul.fp32_precision = "tf32"  # torch then has no overall precision
    try:
        assert relative_error(head.to(DEVICE)((features + 100).to(DEVICE)).cpu(), expected) < 1e-6
    finally:
        torch.set_float32_matmul_precision("highest")


@every_cost
def test_under_autocast_results_are_float32(device, cost):
    network, features = network_of(cost)
    features, targets = features.half().to(device), 400 * network.targets

    def run(rows):
        head = network.head().to(device).fit(rows, targets)
        solution = head.solve(rows, targets)
        results = {"forward": head(rows), "std": head.predict_std(rows), "W": solution.W}
        return results | {"cost": head.cost(rows, targets), "solve": solution(rows)}

    with torch.autocast(device.type, torch.float16):
        results = run(features)
    assert_alike(results, {name: value.cpu() for name, value in run(features.float()).items()})
