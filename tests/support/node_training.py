"""What the Lightning tests of features per node share."""

import torch
from node_reference import NodeReference
from problems import relative_error
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE
from training import GRAPH, INPUTS, NODES, PENALTIES, WIDTH

from torch_nrlrg import NRLRGHead
from torch_nrlrg.lightning import LRGModule

EDGES = GRAPH.nonzero().T
X = torch.randn(41, NODES, INPUTS, generator=torch.Generator().manual_seed(0)).double()
Y = 20 + X.sum(-1).tanh() + X[..., 0] @ GRAPH


def graphs(inputs, targets):
    return [Data(x, EDGES, y=y) for x, y in zip(inputs, targets, strict=True)]


def node_module(objective="cost", graph=GRAPH, backbone=None, **options):
    torch.manual_seed(0)
    backbone = GraphSAGE(INPUTS, 8, 2, WIDTH) if backbone is None else backbone
    head = NRLRGHead(WIDTH, graph, per_node=True, pooling=0.3, **PENALTIES)
    return LRGModule(backbone, head, objective, **{"lr": 0.05} | options).double()


def joint_module(**options):
    """Without dropout, so that runs can be compared."""
    module = node_module("joint", **options)
    module._joint.layer.dropout = 0.0
    return module


def reference_for(module, features, targets):
    head, nodes = module.head, targets.shape[1]
    graph = GRAPH[:nodes, :nodes]
    return NodeReference(features, targets, graph, head.alpha, head.beta, head.pooling, bias=True)


@torch.no_grad()
def assert_fitted(module, inputs, targets):
    """``inputs`` are a tensor or a list of graphs. Returns the reference."""
    if isinstance(inputs, list):
        features = torch.stack([module.backbone(day.x, day.edge_index) for day in inputs])
    else:
        features = module.backbone(inputs)
    reference = reference_for(module, features, targets)
    assert module.head.num_samples == len(targets)
    assert relative_error(module.head.W, reference.W) < 1e-6
    return reference
