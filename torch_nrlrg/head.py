"""The public layer. It checks input, holds the fitted state and delegates the rest.

A fit sums the samples (``_samples``), has the head's cost state its normal equations (``_costs``),
solves them (``_solve``) and keeps the result (``_head/state.py``, which is the place to start).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_nrlrg._costs import cost_of
from torch_nrlrg._costs.base import Cost, Scalar, Terms
from torch_nrlrg._gradients.implicit import minimum
from torch_nrlrg._gradients.leave_one_out import left_out_predictions
from torch_nrlrg._gradients.solution import Solution, solution_of
from torch_nrlrg._gradients.terms import Overrides, terms_of
from torch_nrlrg._head.batches import Batches
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._head.module import StatefulModule
from torch_nrlrg._head.newcomer_aligner import NewcomerAligner
from torch_nrlrg._head.places import Places
from torch_nrlrg._head.predict import as_linear
from torch_nrlrg._head.sample_aligner import LabelledSolution, SampleAligner, shape_of
from torch_nrlrg._head.state import State, fit_batch, fit_batches, partial_fit, refit, state_of
from torch_nrlrg._head.stray_values import warn_of_far_covariates, warn_of_stray_readings
from torch_nrlrg._input.arrays import ArrayLike, device_of_results, read_node_weight
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._input.labels.containers import read_labelled
from torch_nrlrg._input.labels.names import NODES, Names
from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg._settings import Settings
from torch_nrlrg._solve import recursive
from torch_nrlrg._torch.devices import sent
from torch_nrlrg._torch.distributed import Group, in_step
from torch_nrlrg._torch.modes import eager, without_autograd
from torch_nrlrg._tuning.driver import Options, tune
from torch_nrlrg._tuning.grid import Tuning
from torch_nrlrg.errors import NotFittedError
from torch_nrlrg.graph._adjacency.forms import GraphLike, public_graph
from torch_nrlrg.graph._adjacency.structure import Graph
from torch_nrlrg.graph._kriging.kernel import KrigingKernel
from torch_nrlrg.graph._kriging.parents import ParentGraph
from torch_nrlrg.graph._stations.positions import Positions


class NRLRGHead(StatefulModule):
    """A final layer that predicts one value per node, fitted in closed form.

    It predicts Y = ΦW, where W minimises ‖T − ΦW‖² + α‖W‖² + β·tr(Y L Yᵀ) and L is the graph's
    Laplacian. Methods that change the head return it, and change all or nothing. Input from pandas,
    polars or xarray is aligned by its labels.

    On a ``kriging_graph`` it minimises the kriging cost instead, which serves new stations better.

    Args:
        in_features: K, the width of the features.
        graph: An adjacency [M, M] (dense or sparse), a PyG ``Data``, a networkx graph,
            ``(edge_index, edge_weight)`` or one of ours from coordinates, which :meth:`grow_at`
            needs. It may be directed. ``None`` makes a head to load a checkpoint into.
        alpha: The ridge penalty, >= 0.
        beta: The smoothness penalty, >= 0.
        bias: Give each node a mean level, which ``alpha`` does not shrink.
        bias_beta: The smoothness penalty on those levels; by default ``beta``.
        solver: ``"auto"``, ``"spectral"``, ``"cg"`` or ``"recursive"``. All give the same W.
        tol: The relative residual at which ``"cg"`` stops.
        keep_features: Keep the training features, which ``grow`` pairs with new readings.
        per_node: Take a feature row for each node, [..., M, K] or PyG's [B·M, K], in place of one
            that all nodes share. Node m then predicts from its own row with its own weights.
        pooling: With ``per_node``, the penalty that draws all nodes' weights to their mean, >= 0.

    Attributes:
        W: [K, M] or [K, M, C], float64. Read-only; ``grow`` may update it in place.
        Q: What the solver keeps of the inverse of the normal equations. Read-only.
        tuning: The scores of the last :meth:`tune`, or ``None``. Not part of the ``state_dict``.
    """

    def __init__(
        self,
        in_features: int,
        graph: GraphLike | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 1.0,
        bias: bool = False,
        bias_beta: float | None = None,
        solver: str = "auto",
        tol: float = 1e-8,
        keep_features: bool = True,
        per_node: bool = False,
        pooling: float = 0.0,
    ) -> None:
        if not isinstance(in_features, int | np.integer) or in_features < 1:
            raise ValueError(f"in_features must be an integer >= 1, got {in_features!r}")
        settings = Settings(
            alpha,
            beta,
            bool(bias),
            bias_beta,
            solver,
            tol,
            bool(keep_features),
            bool(per_node),
            pooling,
        )
        checked, metadata = Metadata.of_graph(graph)
        cost = cost_of(int(in_features), checked, settings)
        cost.check()
        super().__init__(cost, metadata)
        self.tuning: Tuning | None = None

    @property
    def num_nodes(self) -> int:
        return self._cost.graph.num_nodes

    @property
    def graph(self) -> GraphLike | None:
        """A copy of the graph, as it is after growing, tuning or loading; ``None`` without one.

        It is a ``KrigingGraph``, a ``SpatialGraph`` or else a PyG ``Data``. The last two have
        ``edge_index`` and ``edge_weight``, in the directions given.
        """
        return public_graph(self._cost.graph, self._metadata.placement, self._names.nodes)

    @property
    def node_names(self) -> list[Any] | None:
        """The labels of the predictions' columns, if the targets or the graph had any."""
        nodes = self._metadata.names.nodes
        return None if nodes is None else nodes.tolist()

    @property
    def num_samples(self) -> int:
        """The rows fitted so far, which the targets of ``grow`` must match; 0 before any fit."""
        return 0 if self._state is None else self._state.num_samples

    @property
    def alpha(self) -> float:
        """The ridge penalty. Setting any penalty, ``solver`` or ``tol`` solves the head again."""
        return self._cost.settings.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._configure(alpha=value)

    @property
    def beta(self) -> float:
        return self._cost.settings.beta

    @beta.setter
    def beta(self, value: float) -> None:
        self._configure(beta=value)

    @property
    def bias_beta(self) -> float | None:
        return self._cost.settings.bias_beta

    @bias_beta.setter
    def bias_beta(self, value: float | None) -> None:
        self._configure(bias_beta=value)

    @property
    def pooling(self) -> float:
        return self._cost.settings.pooling

    @pooling.setter
    def pooling(self, value: float) -> None:
        self._configure(pooling=value)

    @property
    def node_weight(self) -> Tensor:
        """[M] or [M, C], what each node's squared errors are multiplied by: all 1 until tuned.

        It is a copy. Assign positive numbers, or ``None`` for all 1, to solve again with them.
        """
        weights = self._cost.graph.node_weight_on(self.W.device)
        weights = self.W.new_ones(self.num_nodes, 1) if weights is None else weights
        channels = self._channels or weights.shape[1]
        weights = weights.expand(-1, channels).clone()
        return weights if self._channels or channels > 1 else weights[:, 0]

    @node_weight.setter
    def node_weight(self, value: ArrayLike | None) -> None:
        self._set_node_weight(value)

    @property
    def solver(self) -> str:
        return self._cost.settings.solver

    @solver.setter
    def solver(self, value: str) -> None:
        self._configure(solver=value)

    @property
    def tol(self) -> float:
        return self._cost.settings.tol

    @tol.setter
    def tol(self, value: float) -> None:
        self._configure(tol=value)

    @property
    def bias(self) -> bool:
        return self._cost.settings.bias

    @property
    def keep_features(self) -> bool:
        return self._cost.settings.keep_features

    @property
    def per_node(self) -> bool:
        return self._cost.settings.per_node

    @property
    def kernel(self) -> KrigingKernel | None:
        """That of a kriging graph, as :meth:`tune` last chose it; ``None`` on any other graph."""
        return getattr(self._cost.graph, "kernel", None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "graph":
            raise AttributeError("use set_graph to give the head another graph")
        if name == "in_features" and name in vars(self):
            raise AttributeError("in_features is fixed: make a new head for another width")
        super().__setattr__(name, value)

    def forward(self, features: ArrayLike) -> Tensor:
        """[..., K] to [..., M] or [..., M, C], in the features' dtype; differentiable.

        With ``per_node``, [..., M, K] to the same, or PyG's [B·M, K] to [B·M] or [B·M, C].
        """
        if not self._is_fitted:
            raise _not_fitted("predicting")
        return self._predict(features)

    @eager
    def predict_std(self, features: ArrayLike) -> Tensor:
        """The standard deviation of a reading about ``self(features)``, and shaped like that.

        It covers the node's noise and the uncertainty of its weights. The first call after a change
        of the head takes about as long as a solve.
        """
        self._fitted("predict_std")
        return self._predict_std(features)

    @without_autograd
    def at(self, coordinates: ArrayLike, covariates: ArrayLike | None = None) -> Places:
        """A module that predicts at other places, such as a map's cells. The head is unchanged.

        Call it on features, or its ``predict_std``. Each place is predicted as if it alone had
        joined by :meth:`grow_at`. It needs a ``kriging_graph``.

        Args:
            coordinates: [P, D], or [D] for one place.
            covariates: [P, E] or [E], if the graph was built with covariates.
        """
        if not isinstance(graph := self._cost.graph, ParentGraph):
            raise ValueError(
                "at needs a head on a kriging_graph, and this one has a graph of edges. Build the "
                "head on kriging_graph(coordinates), or add the places to a copy with grow_at."
            )
        state, places = self._fitted("at"), graph.positions.read_new(coordinates, covariates)[0]
        warn_of_far_covariates(places, graph.positions)
        return Places(self._cost, state, places, self._names, self._device)

    @without_autograd
    def fit(
        self, features: ArrayLike, targets: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Solve on these samples alone. No autograd history is kept.

        Args:
            features: [N, K]. With ``per_node``, [N, M, K]; PyG's [N·M, K] and [N·M] serve too.
            targets: [N, M] or [N, M, C]; NaN marks a gap.
            sample_weight: [N]; a weight of 2 equals a repeated row.
        """
        aligner = SampleAligner(self._cost, self._metadata, self._state, anew=True)
        batch = aligner.read((features, targets, sample_weight), self.W.device)
        self._commit(fit_batch(aligner.cost, batch), aligner.metadata, anew=True)
        return self

    @without_autograd
    def fit_batches(self, batches: Iterable[Sequence[ArrayLike]], *, group: Group = None) -> Self:
        """:meth:`fit` on the rows of all batches, in bounded memory and with one solve.

        Args:
            batches: Tuples of the arguments of :meth:`fit`. They are drawn without autograd.
            group: A process group. Every rank then fits all ranks' rows, in rank order.
        """
        aligner = SampleAligner(self._cost, self._metadata, self._state, anew=True)
        read = Batches(aligner, batches, self.W.device, group)
        state = fit_batches(aligner.cost, read, group)
        aligner.join_ranks(group)
        self._commit(state, aligner.metadata, anew=True)
        return self

    @without_autograd
    def partial_fit(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        forget: float = 1.0,
    ) -> Self:
        """Add samples, given as to :meth:`fit`; ``forget`` multiplies earlier ones' weights."""
        if (forget := non_negative("forget", forget)) > 1:
            raise ValueError(f"forget must lie between 0 and 1, got {forget}")
        aligner = SampleAligner(self._cost, self._metadata, self._state)
        batch = aligner.read((features, targets, sample_weight), self.W.device)
        self._commit(partial_fit(aligner.cost, self._state, batch, forget), aligner.metadata)
        return self

    @without_autograd
    def grow(
        self,
        edge_weights: GraphLike,
        targets: ArrayLike | None = None,
        *,
        features: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add nodes after the present ones. W becomes the minimiser on the larger graph.

        Args:
            edge_weights: [M] for one node; [P, M + P] for P nodes; or the larger graph, a PyG
                ``Data`` or ``SpatialGraph`` whose first nodes are the old ones, with their edges.
            targets: [N] or [N, P], with a last axis C if the head has one: a row for each sample
                fitted so far, in that order, with NaN for no reading; or some of those rows, with
                their labels. Without targets, newcomers are predicted from their neighbours.
            features: With ``keep_features=False``, the fitted features [N, K] again.
            sample_weight: With ``keep_features=False``, their present weights [N], if not all 1.

        With ``per_node``, newcomers bring their own n rows, for any n: ``features`` [n, K] or
        [n, P, K], with ``targets`` and ``sample_weight`` of that length.
        """
        state = self._fitted("grow")
        aligner = NewcomerAligner(
            self._cost, self._metadata, state, targets, features, sample_weight
        )
        self._commit(*aligner.by_edges(edge_weights))
        return self

    @without_autograd
    def grow_at(
        self,
        coordinates: ArrayLike,
        targets: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        features: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """:meth:`grow` by position, for a head whose graph was built from coordinates.

        Args:
            coordinates: [D] for one node, or [P, D] for P nodes that arrive in this order.
            covariates: [E] or [P, E], if the graph was built with covariates.

        The other arguments are as in :meth:`grow`.
        """
        state = self._fitted("grow_at")
        aligner = NewcomerAligner(
            self._cost, self._metadata, state, targets, features, sample_weight
        )
        self._commit(*aligner.by_position(coordinates, covariates))
        return self

    @without_autograd
    def remove_nodes(self, index: ArrayLike) -> Self:
        """Drop nodes, given by number, by name or as a mask [M]. The rest keep their order."""
        kept = self._metadata.remaining_nodes(index, self.num_nodes)
        graph = self._cost.graph.of_nodes(kept.numpy())
        return self._change(graph, self._cost.settings, self._metadata.of_nodes(kept.numpy()), kept)

    @without_autograd
    def set_graph(self, graph: GraphLike) -> Self:
        """Give the same nodes other edges. Before any fit, the number of nodes may change too."""
        checked, metadata = Metadata.of_graph(graph)
        if self._is_fitted and checked.num_nodes != self.num_nodes:
            raise ValueError(
                f"graph must have the head's {self.num_nodes} nodes, got {checked.num_nodes}; "
                "use grow or remove_nodes to change their number"
            )
        if self._is_fitted:
            checked, metadata = self._metadata.with_graph(checked, metadata)
        takes_weights = self.per_node or isinstance(checked, ParentGraph)
        if takes_weights and checked.num_nodes == self.num_nodes:
            checked = checked.with_node_weight(self._cost.graph.node_weight)
        return self._change(checked, self._cost.settings, metadata)

    @without_autograd
    def tune(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        alphas: ArrayLike | None = None,
        betas: ArrayLike | None = None,
        bias_betas: ArrayLike | None = None,
        poolings: ArrayLike | None = None,
        splits: Any = None,
        tie: float = 0.02,
        loss: str = "mse",
    ) -> Self:
        """Choose the penalties by held-out error, then fit.

        The scores are left in ``self.tuning``. On a kriging graph it also chooses the kernel; it
        then always uses folds, and ``tie`` does not apply. There and with ``per_node`` it sets
        :attr:`node_weight`. For all costs, it scales the error bars to the held-out errors.

        Args:
            features: [N, K].
            targets: [N, M] or [N, M, C]; NaN marks a gap.
            sample_weight: [N]; it weighs both the fit and the held-out error.
            alphas: Candidates; by default a range scaled to the features.
            betas: Candidates; by default a range scaled to the graph.
            bias_betas: Likewise, with ``bias=True``.
            poolings: Likewise, with ``per_node=True``.
            splits: A number of contiguous folds, (train, validation) index pairs, or a
                scikit-learn splitter. By default exact leave-one-out, or four folds with gaps,
                on a large graph or with ``per_node``. Time series need folds.
            tie: Among settings within this fraction of the best mean squared error, take the one
                that best serves nodes with a short history. 0 takes the best.
            loss: ``"mse"``, or with ``per_node`` ``"mae"``, which then moves W toward the least
                absolute errors. Rows that are added later count by their squares.
        """
        options = Options(alphas, betas, bias_betas, poolings, splits, tie, loss)
        options.check(self._cost)
        aligner = SampleAligner(self._cost, self._metadata, self._state, anew=True)
        batch = aligner.read((features, targets, sample_weight), self.W.device)
        rows, nodes = aligner.metadata.rows, aligner.metadata.names.nodes
        warn_of_stray_readings(batch.layout.shaped(batch.targets), rows, nodes, batch.weights)
        problem, solved, scores = tune(aligner.cost, [batch], options)
        self._commit(state_of(problem, solved), aligner.metadata, anew=True)
        self.tuning = scores
        return self

    @without_autograd
    def tune_batches(
        self,
        batches: Iterable[Sequence[ArrayLike]],
        *,
        alphas: ArrayLike | None = None,
        betas: ArrayLike | None = None,
        bias_betas: ArrayLike | None = None,
        poolings: ArrayLike | None = None,
        splits: Any = None,
        tie: float = 0.02,
        loss: str = "mse",
        group: Group = None,
    ) -> Self:
        """:meth:`tune` on the rows of all batches, which are given as to :meth:`fit_batches`.

        Give the rows in the order of time, as the folds are stretches of them. With ``per_node``
        and the default ``splits`` its memory is bounded; otherwise it holds all rows. It passes
        over the batches once, once more with a ``group``, and three more times for ``loss="mae"``.
        """
        options = Options(alphas, betas, bias_betas, poolings, splits, tie, loss, group)
        aligner = SampleAligner(self._cost, self._metadata, self._state, anew=True)
        can_repeat = not isinstance(batches, Iterator)
        in_step(lambda: options.check(self._cost, can_repeat), group=group)
        read = Batches(aligner, batches, self.W.device, group, warns=True)
        problem, solved, scores = tune(aligner.cost, read, options)
        aligner.join_ranks(group)
        self._commit(state_of(problem, solved), aligner.metadata, anew=True)
        self.tuning = scores
        return self

    @eager
    def cost(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        reduction: str = "mean",
        *,
        group: Group = None,
    ) -> Tensor:
        """The LRG cost at this batch's own minimiser, as a loss. The fitted state is not touched.

        Args:
            features: [N, K].
            targets: [N, M] or [N, M, C]; NaN marks a gap.
            reduction: ``"sum"`` is the paper's cost; ``"mean"`` divides it by N·M·C.
            group: A process group. The batch is then that of all its ranks together.
        """
        if reduction not in ("mean", "sum"):
            raise ValueError(f"reduction must be 'mean' or 'sum', got {reduction!r}")
        cost, terms, _ = self._terms(features, targets, {}, group, for_minimum=True)
        value, sums = minimum(cost, terms), terms.problem.sums
        size = sums.count * sums.observed.numel()
        value = (value / size if reduction == "mean" else value).to(sums.layout.dtype)
        return value.to(device_of_results(features, value.device))

    @eager
    def solve(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        *,
        alpha: Scalar | None = None,
        beta: Scalar | None = None,
        bias_beta: Scalar | None = None,
        pooling: Scalar | None = None,
        group: Group = None,
    ) -> Solution:
        """This batch's minimiser, differentiable. The fitted state is not touched.

        The penalties replace the head's for this call; pass tensors to learn them.
        The other arguments are as in :meth:`cost`.
        """
        overrides = {"alpha": alpha, "beta": beta, "bias_beta": bias_beta, "pooling": pooling}
        cost, terms, names = self._terms(features, targets, overrides, group)
        device = device_of_results(features, self.W.device)
        return LabelledSolution(solution_of(cost, terms), names, shape_of(cost), device)

    @eager
    def loo_predict(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        *,
        alpha: Scalar | None = None,
        beta: Scalar | None = None,
        bias_beta: Scalar | None = None,
        group: Group = None,
    ) -> Tensor:
        """Each row of ``targets`` as predicted from all other rows, exact and differentiable.

        The arguments are as in :meth:`solve`, but gaps are refused.
        """
        self._cost.require("loo_predict")
        self._cost.graph.check_decomposable()
        overrides = {"alpha": alpha, "beta": beta, "bias_beta": bias_beta}
        cost, terms, _ = self._terms(features, targets, overrides, group)
        layout = terms.batch.layout
        predictions = layout.shaped(left_out_predictions(cost, terms)).to(layout.dtype)
        return predictions.to(device_of_results(features, predictions.device))

    @without_autograd
    def inverse(self) -> Tensor:
        """The paper's Q = F⁻¹, [MK, MK], node by node; with a bias, each node has one more row."""
        self._cost.require("inverse")
        alternative = "Predicting and growing do not need it; head.Q holds its compact form."
        recursive.check_size("inverse()", self.num_nodes, self.in_features + self.bias, alternative)
        state = self._fitted("inverse")
        if self.solver == "recursive":
            return self.Q.clone(memory_format=torch.contiguous_format)
        return recursive.full_inverse(state.problem)

    @without_autograd
    def to_linear(self, dtype: torch.dtype | None = None) -> nn.Linear:
        """A copy as an ``nn.Linear`` with M·C outputs, by default in the fitted features' dtype."""
        state = self._fitted("to_linear")
        self._cost.require("to_linear")
        fitted = sent(self.W.new_empty(0, dtype=state.layout.dtype), self._device).dtype
        return as_linear(self._buffers, dtype or fitted, self._device)

    def extra_repr(self) -> str:
        settings = ", ".join(
            f"{name}={value!r}"
            for name, value in vars(self._cost.settings).items()
            if name not in ("noise_scale", "level_factors")
        )
        return f"in_features={self.in_features}, num_nodes={self.num_nodes}, {settings}"

    @property
    def _positions(self) -> Positions | None:
        """Where the nodes are, if the graph was built from coordinates."""
        return self._metadata.positions(self._cost.graph)

    def _fitted(self, action: str) -> State:
        if self._state is None:
            raise _not_fitted(action)
        self._check_buffers()
        return self._state

    def _terms(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        overrides: Overrides,
        group: Group,
        for_minimum: bool = False,
    ) -> tuple[Cost, Terms, Names]:
        """The cost with the overrides' values, the batch's terms and its labels."""
        aligner = SampleAligner(self._cost, self._metadata, self._state, keep_rows=False)

        def read() -> tuple[Batch, Cost]:
            batch = aligner.read((features, targets, None), self.W.device)
            cost = replace(aligner.cost, settings=aligner.cost.settings.with_penalties(overrides))
            cost.check()
            return batch, cost

        def describe(given: tuple[Batch, Cost]) -> dict[str, object]:
            channels = {"number of channels": given[0].layout.channels}
            return given[1].describe() | channels | aligner.metadata.names.digests()

        batch, cost = in_step(read, describe, group)
        return cost, terms_of(cost, batch, overrides, group, for_minimum), aligner.metadata.names

    @without_autograd
    def _configure(self, **changes: Any) -> None:
        if (settings := replace(self._cost.settings, **changes)) != self._cost.settings:
            self._change(self._cost.graph, settings, self._metadata)

    @without_autograd
    def _set_node_weight(self, value: ArrayLike | None) -> None:
        graph, weights = self._cost.graph, None
        if value is not None:
            given = read_labelled("node_weight", value).aligned(
                0, self._metadata.names.nodes, NODES
            )
            weights = read_node_weight(given.values, self.num_nodes)
        self._change(graph.with_node_weight(weights), self._cost.settings, self._metadata)

    def _change(
        self, graph: Graph, settings: Settings, metadata: Metadata, kept: Tensor | None = None
    ) -> Self:
        cost = cost_of(self.in_features, graph, settings)
        cost.check()
        if self._state is None:
            self._adopt(cost, None, metadata, self._device)
        else:
            self._commit(refit(cost, self._state, kept), metadata)
        return self


def _not_fitted(action: str) -> NotFittedError:
    return NotFittedError(
        f"this NRLRGHead is not fitted: call fit, or load a fitted checkpoint, before {action}. "
        "cost, solve and loo_predict do not fit it; in Lightning, the callback RefitHead does."
    )
