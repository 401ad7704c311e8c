"""What cannot apply on a kriging graph is refused by name, and the head stays as it was."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from kriging_problems import KERNEL, stations
from problems import relative_error

from torch_nrlrg import NRLRGHead
from torch_nrlrg.errors import NRLRGWarning
from torch_nrlrg.functional import lrg_solve
from torch_nrlrg.graph import knn_graph, kriging_graph

P = stations()
X, T = P.features, P.targets
REFUSALS = {
    "knn_graph, on which grow_at": lambda head: P.head(per_node=True),
    "solver must be 'auto' or 'cg'": lambda head: setattr(head, "solver", "spectral"),
    "beta must be positive": lambda head: setattr(head, "beta", 0),
    "alpha must be positive": lambda head: head.solve(X, T, alpha=0.0),
    "alphas must be positive": lambda head: head.tune(X, T, alphas=[0, 1]),
    "bias_betas needs": lambda head: head.tune(X, T, bias_betas=[1]),
    "got only gaps": lambda head: head.tune(X, T * np.nan),
    "at least 2 samples": lambda head: head.tune(X[:1], T[:1]),
    "keep_features=False": lambda head: P.head(keep_features=False),
    "call grow_at": lambda head: head.grow(np.ones(9)),
    "in place of grow": lambda head: head.grow(stations(nodes=10).graph()),
    "without covariates": lambda head: head.grow_at([0, 0], covariates=[1]),
    "Call solve": lambda head: head.loo_predict(X, T),
    "the paper's Q": lambda head: head.inverse(),
    "only NRLRGHead takes it": lambda head: lrg_solve(X, T, P.graph()),
    "k must be": lambda head: kriging_graph(P.places, 0),
    "a drift for each": lambda head: kriging_graph(P.places, covariates=X[:9], kernel=KERNEL),
    "must be a KrigingKernel": lambda head: kriging_graph(P.places, kernel="matern"),
    "nugget must be": lambda head: replace(KERNEL, nugget=0),
    "smoothness must be": lambda head: replace(KERNEL, smoothness=2),
    "length must be": lambda head: replace(KERNEL, length=0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    head = P.fitted()
    with pytest.raises(ValueError, match=message):
        REFUSALS[message](head)
    assert P.error_of(head) < 1e-6


@pytest.mark.parametrize("key", ["readings", "kriging_kernel"])
def test_a_damaged_checkpoint_is_refused(key):
    saved = P.fitted().state_dict()
    with pytest.raises(RuntimeError, match=f"{key} must have shape"):
        NRLRGHead(4).load_state_dict(saved | {key: saved[key][1:]})


def test_set_graph_passes_between_the_costs_unless_it_lacks_readings():
    knn, problem = knn_graph(P.places, 3, metric="euclidean"), replace(P)
    head = P.fitted().set_graph(knn)
    assert head.kernel is None
    assert relative_error(head.W, NRLRGHead(4, knn).fit(X, T).W) < 1e-6
    with pytest.raises(ValueError, match="has not kept"):
        head.set_graph(P.graph())
    problem.kernel = replace(KERNEL, shared_error=0)
    assert problem.error_of(head.set_graph(pickle.loads(pickle.dumps(problem.graph())))) < 1e-6


def test_collinear_features_are_solved_or_warned_of():
    problem = stations(25, 8)
    problem.features = problem.features[:, [0, 0, 2, 3, 4, 5, 6, 7]] + 100
    assert problem.error_of(problem.fitted(alpha=1e-2), alpha=1e-2) < 1e-6
    with pytest.warns(NRLRGWarning, match="columns 0, 1 are too nearly collinear"):
        problem.fitted(alpha=1e-9, beta=1e-6)


def test_a_channel_without_any_reading_is_warned_of():
    targets = torch.stack([T, T * np.nan], -1)
    with pytest.warns(NRLRGWarning, match="Nothing informs"):
        head = P.head().fit(X, targets)
    assert relative_error(head.W[..., 0], P.reference().W) < 1e-6
    assert not head.W[..., 1].any()
