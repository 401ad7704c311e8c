"""Every call of the interpolator and of its maps, on an accelerator."""

import copy

import numpy as np
import torch
from field_problems import network

from torch_nrlrg import Interpolator, NRLRGHead


def test_every_call_gives_the_hosts_results(device):
    data = network(6, 30)
    data.readings = np.stack([data.readings, 1 - data.readings[:, ::-1]], -1)
    whole = np.stack([data.truth, 1 - data.truth[:, ::-1]], -1).astype(int)

    def results(device):
        given = [torch.tensor(each).float().to(device) for each in (data.features, data.readings)]
        bounds = torch.tensor([10.0, -11]).to(device), None
        field = Interpolator(data.head(), bounds).to(device).fit(*given)
        loaded = Interpolator(NRLRGHead(2)).to(device)
        loaded.load_state_dict(field.state_dict())
        cells = field.at(torch.tensor([[0.5, 0.5]]).to(device))
        calls = loaded, field.predict_std, field.z_scores, cells, cells.predict_std
        found = [call(*given) for call in (*calls, copy.deepcopy(cells).cpu())]
        found.append(field(given[0], torch.tensor(whole).to(device)).float())
        with torch.device(device):
            found += [call(*given) for call in (field.fit(*given), field.at([0.5, 0.5]))]
        assert all(each.device == given[1].device for each in found)
        return [each.cpu() for each in found]

    torch.testing.assert_close(results(device), results("cpu"), equal_nan=True)
