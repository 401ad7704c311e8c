"""What stands behind ``NRLRGHead``: its fitted state, its predictions, labels and checkpoint."""

from torch_nrlrg._old_pickle_paths import redirect

redirect(
    {
        "_differentiable": "_gradients",
        "_differentiable.implicit_gradient": "_gradients.solution",
        "_implicit": "_gradients.solution",
        "_inputs": "_input.batch",
        "_module": "_head",
        "_module.labelled_solution": "_head.sample_aligner",
        "_module.metadata": "_head.metadata",
        "tuning": "_tuning",
        "tuning.grid": "_tuning.grid",
    }
)
