"""samples_for finds a layer's features and targets through whatever follows the layer."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_nrlrg import NodeLinear, NRLRGHead, samples_for

K, C, M = 4, 2, 5
RING = torch.eye(M).roll(1, 0) + torch.eye(M).roll(-1, 0)


def made(*shape, count=2, channels=C):
    """Batches of (inputs, targets), of which a fifth are gaps."""
    torch.manual_seed(0)
    targets = torch.randn(count, *shape, channels)
    targets[torch.rand_like(targets) < 0.2] = torch.nan
    return list(zip(torch.randn(count, *shape, K), targets, strict=True))


def through(layer, after=lambda outputs: outputs):
    return lambda batch: (after(layer(batch[0])), batch[1])


def assert_samples(samples, expected, **tolerances):
    assert_close(list(samples), expected, equal_nan=True, **tolerances)


@pytest.fixture
def linear():
    torch.manual_seed(0)
    return nn.Linear(K, C).eval()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_it_can_be_read_again_in_any_mode(linear, mode):
    batches, scale = made(3, M), torch.rand(M, 1) + 1

    class Loader:
        def __iter__(self):  # makes tensors that the backward pass needs
            return ((inputs, targets * scale, scale.clone()) for inputs, targets in batches)

    with mode():
        before = torch.is_grad_enabled()
        samples = samples_for(linear, lambda b: (linear(b[0]) * b[2], b[1]), Loader())
        assert [torch.is_grad_enabled() for _ in samples] == [before] * 2
        assert_samples(samples, batches)
        assert not any(part.requires_grad for sample in samples for part in sample)


@pytest.mark.parametrize(
    ("after", "undo"),
    [
        (lambda o: o.mul_(-3).add_(280), lambda y: (y - 280) / -3),
        (lambda o: o.flip(1), lambda y: y.flip(1)),
        (lambda o: o.mT.reshape(3, M, C), lambda y: y.reshape(3, C, M).mT),
        (lambda o: 1e-12 * o, None),
        (lambda o: o.double() * nn.Parameter(torch.tensor(2.0)), lambda y: y / 2),
    ],
    ids=["in place", "reordered", "reshaped", "tiny units", "learned scale"],
)
def test_what_follows_the_layer_is_undone(linear, after, undo):
    given = made(3, M)
    batches = given if undo else [(inputs, after(targets)) for inputs, targets in given]
    expected = [(inputs, undo(targets)) for inputs, targets in given] if undo else given
    assert_samples(samples_for(linear, through(linear, after), batches), expected)


def test_outputs_that_meet_no_reading_are_gaps(linear):
    ((inputs, targets),) = made(3, M, count=1)
    mask, skip = torch.rand(3, M, C) < 0.7, torch.zeros(M, 1)
    skip[1] = torch.nan
    expected = targets.masked_fill(~mask, torch.nan) - skip
    for step in (
        lambda _: ((linear(inputs) + skip)[mask], targets[mask]),
        lambda _: ((linear(inputs) + skip) * mask, (targets * mask).double().numpy()),
    ):
        assert_samples(samples_for(linear, step, [None]), [(inputs, expected)])


def test_further_axes_become_rows(linear):
    batches = made(2, 3, M)
    expected = [(x.reshape(6, M, K), y.reshape(6, M, C)) for x, y in batches]
    assert_samples(samples_for(linear, through(linear), batches), expected)


@pytest.mark.parametrize("shape", [(M,), (3 * M,), (3, M)])
@pytest.mark.parametrize("make", [nn.Linear, lambda *sizes: NodeLinear(*sizes, M)])
def test_a_head_answers_in_the_shape_of_a_layer_with_one_output(make, shape):
    layer, batches = make(K, 1).eval(), [(x, y[..., 0]) for x, y in made(*shape, channels=1)]
    samples = samples_for(layer, through(layer), batches)
    head = NRLRGHead(K, RING, bias=True, per_node=True).fit_batches(samples)
    assert head(batches[0][0]).shape == layer(batches[0][0]).shape == (*shape, 1)


def test_a_linear_layer_with_an_output_for_each_node_gives_shared_features():
    layer, batches = nn.Linear(K, M).eval(), made(20, channels=M)
    head = NRLRGHead(K, RING).fit_batches(samples_for(layer, through(layer), batches))
    assert_close(head.W, NRLRGHead(K, RING).fit_batches(batches).W, atol=1e-6, rtol=0)


def test_a_head_in_the_model_grows_and_learns_from_its_own_samples():
    def new_head(graph):
        return NRLRGHead(K, graph, bias=True, per_node=True, pooling=1.0).eval()

    old, new = made(10, M)
    head = new_head(RING[:-1, :-1]).fit(old[0][:, :-1], old[1][:, :-1]).grow(RING[-1, :-1])
    for sample in samples_for(head, through(head, lambda o: 2 * o), [(new[0], 2 * new[1])]):
        head.partial_fit(*sample)
    old[1][:, -1] = torch.nan
    assert_close(head.W, new_head(RING).fit_batches([old, new]).W, atol=1e-5, rtol=0)


def test_autocast_does_not_round_the_targets(linear):
    batches = made(3, M)
    step = torch.autocast("cpu")(through(linear, lambda outputs: outputs + 280))
    samples = samples_for(linear, step, [(x, y + 280) for x, y in batches])
    assert_samples(samples, batches, atol=1e-4, rtol=0)


def test_a_model_that_was_compiled_and_run_before(linear):
    batches, model = made(3, M), torch.compile(nn.Sequential(linear), backend="eager")
    with torch.no_grad():
        model(batches[0][0])
    assert_samples(samples_for(linear, torch.no_grad()(through(model)), batches), batches)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda o, _: o.sigmoid(), "an activation"),
        (lambda o, _: (o + 100).relu(), "an activation"),  # though no output here is negative
        (lambda o, _: o.clamp(-100, 100), "an activation"),
        (lambda o, _: o.softmax(-1), "an activation|mixes"),
        (lambda o, _: o - o.mean(1, keepdim=True), "mixes"),
        (lambda o, _: o.cumsum(-1), "mixes"),
        (lambda o, _: o.sum(-1), "mixes"),
        (lambda o, _: o[..., :1].expand(-1, -1, C), "mixes"),
        (lambda o, again: o + again(), "called it 2 times"),
        (lambda o, _: o.detach(), "must not use detach"),
    ],
)
def test_a_model_that_no_head_can_serve_is_refused_and_left_as_it_was(linear, after, message):
    def step(batch):
        predictions = after(linear(batch[0]), lambda: linear(batch[0]))
        return predictions, torch.ones_like(predictions)

    batches = made(3, M)
    expected = linear(batches[0][0])
    with pytest.raises(ValueError, match=message):
        list(samples_for(linear, step, batches))
    assert torch.is_grad_enabled()
    assert not linear._forward_hooks
    assert_close(linear(batches[0][0]), expected)


def test_the_model_and_the_random_state_are_left_as_they_were(linear):
    model, batches = nn.Sequential(nn.BatchNorm1d(K), linear).eval(), made(M)
    state, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    samples = samples_for(linear, through(model), batches)
    assert len(list(samples)) == 2
    model.train()
    for read in (lambda: list(samples), lambda: samples_for(linear, through(model), batches)):
        with pytest.raises(ValueError, match=r"training mode.*model\.eval\(\)"):
            read()
    assert_close(model.state_dict(), state)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_used_up_batches_and_a_replaced_layer_are_named(linear):
    model, batches = nn.Sequential(linear), made(M)
    once = samples_for(linear, through(model), iter(batches))
    assert_samples(once, batches)
    with pytest.raises(ValueError, match="used up"):
        list(once)
    assert list(samples_for(linear, through(model), [])) == []  # as a rank's share may be
    samples = samples_for(linear, through(model), batches)
    model[0] = NRLRGHead(K, RING, per_node=True).fit_batches(samples)
    with pytest.raises(ValueError, match="another layer has taken its place"):
        list(samples)


@pytest.mark.parametrize(
    ("layer", "step", "message"),
    [
        (nn.Linear(K, C), lambda layer, x, y: layer(x).sum(), r"return \(predictions, targets\)"),
        (nn.Linear(K, C), lambda layer, x, y: (layer(x), y, y > 0), "in place of a mask"),
        (nn.Linear(K, C), lambda layer, x, y: (layer(x), y.mT), "of one shape"),
        (nn.Linear(K, C), lambda layer, x, y: (y, layer(x)), "return them first"),
        (nn.Conv1d(K, C, 1), lambda layer, x, y: (layer(x.mT).mT, y), "their last axis"),
        (NodeLinear(K, C, M), lambda layer, x, y: (layer(x, torch.arange(M)), y), "whole graph"),
    ],
)
def test_a_wrong_step_or_layer_is_named(layer, step, message):
    with pytest.raises(ValueError, match=message):
        list(samples_for(layer.eval(), lambda batch: step(layer, *batch), made(3, M)))


def test_features_that_are_not_finite_are_not_taken_for_gaps(linear):
    batches = made(3, M)
    batches[0][0][1] = torch.nan
    with pytest.raises(ValueError, match="features must be finite"):
        NRLRGHead(K, RING, per_node=True).fit_batches(samples_for(linear, through(linear), batches))
