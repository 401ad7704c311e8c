"""Each kind of loader gives the fit of its rows and unchanged training, or is refused at once."""

import pytest
import torch
from loaders import ALL, KINDS, PAIRS, Loaders, OneShot, X, Y, train
from torch.utils.data import DataLoader
from training import GRAPH, OwnModule, assert_fitted_on, loader, make_module, make_trainer

from torch_nrlrg.lightning import RefitHead

REFUSED = [name for name, kind in KINDS.items() if isinstance(kind.rows, str)]


@pytest.mark.parametrize("name", [name for name in KINDS if name not in REFUSED])
def test_the_fit_is_of_the_training_rows_and_training_is_as_without_it(name):
    kind = KINDS[name]
    (module, refusal), (alone, _) = (
        train(kind, make_trainer, RefitHead()),
        train(kind, make_trainer),
    )
    assert refusal is None
    assert len(module.seen) == len(alone.seen) >= 4
    assert torch.equal(torch.cat(module.seen), torch.cat(alone.seen))
    if kind.ordered:  # a newcomer's readings are paired with the rows in data-set order
        module.head.remove_nodes(5).grow(GRAPH[5, :5], Y[kind.rows, 5])
    assert_fitted_on(module, kind.scale * X[kind.rows], Y[kind.rows], 1e-6)


@pytest.mark.parametrize("sanity_check", [0, 2])
@pytest.mark.parametrize("name", REFUSED)
def test_uncertain_rows_are_refused_before_the_first_step(name, sanity_check):
    def trainer_for(*callbacks, **options):
        return make_trainer(*callbacks, num_sanity_val_steps=sanity_check, **options)

    module, refusal = train(KINDS[name], trainer_for, RefitHead())
    assert KINDS[name].rows in refusal
    assert "RefitHead(loader)" in refusal
    assert not module.seen


@pytest.mark.parametrize("rows", [loader(X, Y), [(X[:20], Y[:20]), (X[20:], Y[20:])]])
def test_the_remedy_works(rows):
    module, trainer = make_module(), make_trainer(RefitHead(rows), max_epochs=1)
    trainer.fit(module, DataLoader(OneShot(), 16))
    assert trainer.global_step == 3
    assert_fitted_on(module, X, Y)


def test_a_reloaded_loader_is_fitted_on_though_the_weights_stand_still():
    parts = iter([ALL[:20], ALL[20:]])
    module, data = make_module(lr=0), Loaders(lambda: DataLoader(PAIRS, 21, sampler=next(parts)))
    make_trainer(reload_dataloaders_every_n_epochs=1).fit(module, data)
    assert_fitted_on(module, X[20:], Y[20:])


def test_fast_dev_run_bounds_the_refit_and_a_real_run_replaces_it():
    module, data = OwnModule(), Loaders(lambda: loader(X, Y, 8, shuffle=True))
    make_trainer(RefitHead(), fast_dev_run=2).fit(module, data)
    assert_fitted_on(module, X[:16], Y[:16])
    make_trainer(RefitHead()).validate(module, data, verbose=False)
    assert_fitted_on(module, X, Y)
    make_trainer(RefitHead(), fast_dev_run=1).validate(module, data, verbose=False)
    assert_fitted_on(module, X, Y)
