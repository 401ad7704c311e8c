"""``head.at`` predicts at other places, and leaves the head alone."""

import copy
import io
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
from kriging_problems import stations
from problems import FIXTURES, random_problem, relative_error

from torch_nrlrg import NotFittedError, NRLRGHead, NRLRGWarning

PLACES = np.random.default_rng(1).random((12, 2))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("channels", "gaps"), [(None, 0), (2, 0.15)])
def test_each_place_is_predicted_as_if_it_alone_had_joined(channels, gaps, weighted):
    heights = np.linspace(0, 1, 12)
    problem = stations(40, nodes=12, channels=channels, gaps=gaps, covariates=heights[:, None])
    head, features = problem.fitted(bias=True), problem.features + 0.3
    head.node_weight = np.linspace(0.2, 5, 12) if weighted else None
    before, cells = head.state_dict(), head.at(PLACES, heights)
    predictions, std = cells(features), cells.predict_std(features)
    for at in 0, 5, 11:
        joined = copy.deepcopy(head).grow_at(PLACES[at], covariates=heights[at])
        assert relative_error(predictions[:, at], joined(features)[:, -1]) < 1e-12
        assert relative_error(std[:, at], joined.predict_std(features)[:, -1]) < 1e-9
    torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0, equal_nan=True)


def test_the_places_and_the_head_go_their_own_ways():
    problem = stations(nodes=3000, gaps=0)
    head = problem.fitted(slice(2999))
    cells = head.at(PLACES)
    expected = [call(problem.features) for call in (head.at(PLACES), head.at(PLACES).predict_std)]
    problem.join(head, slice(2999, None))
    assert torch.equal(cells(problem.features), expected[0])
    assert torch.equal(cells.predict_std(problem.features), expected[1])
    assert relative_error(head.W, problem.fitted().W) < 1e-6


def test_it_is_a_differentiable_module_of_any_leading_shape():
    problem = stations()
    cells = problem.fitted(bias=True).at(PLACES).float()
    assert cells(problem.features.float().view(4, 5, 4)).shape == (4, 5, 12)
    assert cells.predict_std(problem.features[0].float()).dtype == torch.float32
    assert torch.autograd.gradcheck(cells, problem.features[:2].clone().requires_grad_())
    assert problem.fitted().at(PLACES[0])(problem.features).shape == (20, 1)
    assert torch.equal(copy.deepcopy(cells)(problem.features), cells(problem.features))


def test_it_exports():
    problem = stations()
    cells, features = problem.fitted(bias=True).at(PLACES), problem.features.float()
    assert torch.equal(torch.export.export(cells, (features,)).module()(features), cells(features))


def test_labelled_features_are_aligned():
    problem = stations()
    frame = pd.DataFrame(problem.features.numpy(), columns=list("abcd"))
    cells = problem.head().fit(frame, problem.targets).at(PLACES)
    assert torch.equal(cells(frame[list("dcba")]), cells(problem.features))


def test_it_needs_a_fitted_head_on_a_kriging_graph():
    features, targets, graph = random_problem()
    with pytest.raises(ValueError, match="kriging_graph"):
        NRLRGHead(4, graph).fit(features, targets).at(PLACES)
    with pytest.raises(NotFittedError):
        stations().head().at(PLACES)
    with pytest.raises(ValueError, match="2 columns"):
        stations().fitted().at(np.zeros((4, 3)))


def test_a_dense_grid_equals_its_cells_one_by_one():
    """Its cells share their neighbours, and many lie at equal distances from them."""
    heights = np.linspace(0, 1, 25)[:, None]
    problem = stations(nodes=25, gaps=0, covariates=heights, k=12)
    problem.places = np.stack(np.meshgrid(*[np.arange(5.0)] * 2), -1).reshape(-1, 2) / 4
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 65)] * 2), -1).reshape(-1, 2)
    head = problem.fitted(bias=True)
    whole = head.at(grid, grid[:, 0])(problem.features)
    for cell in range(0, len(grid), 97):
        alone = head.at(grid[cell], grid[cell, 0])(problem.features)
        assert relative_error(whole[:, cell], alone[:, 0]) < 1e-9


def _through_a_file(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("channels", [None, 1, 3])
def test_saved_loaded_and_pickled_it_predicts_the_same(channels, bias):
    problem = stations(40, channels=channels)
    if channels == 3:
        problem.targets[..., 1] = torch.nan
    frame = pd.DataFrame(problem.features.numpy(), columns=list("abcd"))
    with pytest.warns(NRLRGWarning) if channels == 3 else nullcontext():
        cells = problem.head(bias=bias).fit(frame, problem.targets).at(PLACES)
    loaded = stations().fitted().at(PLACES[0])
    loaded.load_state_dict(_through_a_file(cells.state_dict(), weights_only=True))
    for other in loaded, _through_a_file(cells, weights_only=False):
        assert torch.equal(other(frame[list("dcba")]), cells(frame))
        torch.testing.assert_close(other.predict_std(frame), cells.predict_std(frame))


def test_a_pickle_holds_no_samples_and_names_no_other_class():
    short, long = (pickle.dumps(stations(n).fitted(bias=True).at(PLACES)) for n in (40, 4000))
    assert len(long) < 1.01 * len(short)
    assert short.count(b"torch_nrlrg") == 1


def test_places_without_error_bars_are_saved_too():
    problem = stations(2, gaps=0)
    cells = problem.fitted(alpha=1e-3, beta=1e-6).at(PLACES)
    for each in cells, copy.deepcopy(cells):
        assert torch.equal(each(problem.features), cells(problem.features))
        with pytest.raises(ValueError, match="predict_std"):
            each.predict_std(problem.features)


@pytest.mark.parametrize("name", ["tuned", "plain"])
def test_what_the_first_release_saved_opens(name):
    saved = torch.load(FIXTURES / "places_format_0.pt", weights_only=False)
    features, case = saved["features"], saved[name]
    model = torch.nn.Sequential(case["pickled"])
    model.load_state_dict(case["state_dict"])  # which is empty
    assert relative_error(model(features), case["predictions"]) < 1e-12
    assert relative_error(model[0].predict_std(features), case["std"]) < 1e-9
    assert pickle.dumps(model).count(b"torch_nrlrg") == 1


def test_format_1_opens():
    case = torch.load(FIXTURES / "places_format_1.pt", weights_only=False)
    loaded = stations().fitted().at(PLACES)
    loaded.load_state_dict(case["state_dict"])
    for cells in loaded, case["pickled"]:
        assert relative_error(cells(case["features"]), case["predictions"]) < 1e-12
        assert relative_error(cells.predict_std(case["features"]), case["std"]) < 1e-12
