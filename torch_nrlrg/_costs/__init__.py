"""The costs that a head can minimise, one to a file, and the choice among them."""

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._costs.kriging import KrigingCost
from torch_nrlrg._costs.paper import PaperCost
from torch_nrlrg._costs.per_node import PerNodeCost
from torch_nrlrg._old_pickle_paths import redirect
from torch_nrlrg._settings import Settings
from torch_nrlrg.graph._adjacency.structure import Graph
from torch_nrlrg.graph._kriging.parents import ParentGraph

redirect({"_costs.per_node.node_search": "_tuning.grid"})
redirect({"_costs.per_node.prediction": "_gradients.solution"})


def cost_of(width: int, graph: Graph, settings: Settings) -> Cost:
    """The cost of a head with this graph and these settings."""
    if isinstance(graph, ParentGraph):
        return KrigingCost(width, graph, settings)
    return (PerNodeCost if settings.per_node else PaperCost)(width, graph, settings)
