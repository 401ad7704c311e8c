"""The loaders and their download, on made-up files and a loopback server."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from file_server import files_under, serving
from paper_files import made_up_root, no_remote_host, real_root  # noqa: F401
from scipy.io import loadmat
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import Constant

from torch_nrlrg import datasets
from torch_nrlrg.datasets import ETEXDataset, SwedishTemperatureDataset, _download

BOTH = pytest.mark.parametrize("dataset", [SwedishTemperatureDataset, ETEXDataset])


@pytest.fixture
def server(made_up, monkeypatch):
    contents = {path.name: content for path, content in files_under(made_up).items()}
    with serving(contents, [SwedishTemperatureDataset, ETEXDataset], monkeypatch) as server:
        yield server


def test_sweden_holds_the_files_numbers(made_up):
    data = SwedishTemperatureDataset(made_up)
    temperature = loadmat(made_up / "sweden/smhi_temp_17.mat")["temp_17"]
    coordinates = loadmat(made_up / "sweden/city45data.mat")["coord45"]
    np.testing.assert_array_equal(data.temperature, temperature)
    np.testing.assert_array_equal(data.coordinates, coordinates)
    np.testing.assert_array_equal(data[10:][2].x[:, 0], temperature[12].astype("float32"))


def test_etex_reads_codes_as_gaps_and_joins_the_releases(made_up):
    data = ETEXDataset(made_up)
    np.testing.assert_array_equal(data.concentration[:4, 0], [np.nan, np.nan, 0, 1.5])
    np.testing.assert_array_equal(data.concentration[30:34, 0], [np.nan, np.nan, 0, 2.5])
    assert data.unquantified[:4, 0].tolist() == [False, True, False, False]


def test_etex_converts_minutes_on_both_sides_of_greenwich(made_up):
    expected = [[47.5, -(4 + 25 / 60)], [51 + 59 / 60, -0.5], [48, 2.25]]
    np.testing.assert_allclose(ETEXDataset(made_up).coordinates[:3], expected, rtol=1e-14)


def test_items_batch_and_transform_without_touching_the_data(made_up):
    data = SwedishTemperatureDataset(str(made_up), transform=Constant())
    assert next(iter(DataLoader(data, batch_size=3))).x.shape == (3 * 25, 2)
    data = SwedishTemperatureDataset(made_up)
    data[0].x.zero_()
    data[0].pos.zero_()
    assert data.temperature.all()
    assert data.coordinates.all()


@BOTH
def test_present_files_need_no_request_and_no_writing(dataset, made_up, server):
    before = {path: path.stat().st_mtime_ns for path in [made_up, *made_up.rglob("*")]}
    dataset(made_up)
    assert {path: path.stat().st_mtime_ns for path in [made_up, *made_up.rglob("*")]} == before
    assert server.requests == []


def test_downloads_each_missing_file_once(made_up, server, tmp_path):
    root = tmp_path / "new folder"
    SwedishTemperatureDataset(root)
    downloaded = ETEXDataset(root)
    torch.testing.assert_close(downloaded.coordinates, ETEXDataset(made_up).coordinates)
    assert len(server.requests) == 5
    (root / "etex/etex_2.mat").unlink()
    ETEXDataset(root)
    assert server.requests[5:] == ["/etex_2.mat"]
    assert files_under(root) == files_under(made_up)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda handler, _: handler.send_error(404), "404"),
        (lambda handler, _: handler.send(b"<html>Log in</html>"), "another file"),
        (lambda handler, content: handler.send(content[:99], len(content)), "cut short"),
        (lambda handler, _: handler.wfile.write(b"not HTTP\r\n"), "not HTTP"),
    ],
)
def test_a_failed_download_leaves_no_file(answer, cause, server, tmp_path):
    server.answer = answer
    with pytest.raises(OSError, match=f"(?s){cause}.*by hand"):
        ETEXDataset(tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_silent_server_times_out(server, tmp_path, monkeypatch):
    monkeypatch.setattr(_download, "_TIMEOUT_SECONDS", 0.05)
    server.answer = lambda handler, _: handler.rfile.read()  # until the client hangs up
    with pytest.raises(OSError, match="timed out"):
        ETEXDataset(tmp_path / "new")


def test_a_full_disk_leaves_no_file(server, tmp_path, monkeypatch):
    def write_part(path, content):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_part)
    with pytest.raises(OSError, match="No space left"):
        ETEXDataset(tmp_path / "new")
    assert files_under(tmp_path / "new") == {}


def test_a_file_that_appears_during_the_download_is_kept(made_up, server):
    path = made_up / "etex/etex_1.mat"
    path.unlink()

    def answer(handler, content):
        path.write_bytes(b"mine")
        handler.send(content)

    server.answer = answer
    ETEXDataset(made_up)
    assert path.read_bytes() == b"mine"


def test_offline_it_says_which_files_to_put_where(made_up):
    missing = [made_up / "etex/etex_1.mat", made_up / "etex/etex_2.mat"]
    for path in missing:
        path.unlink()
    with pytest.raises(OSError, match="could not download") as raised:
        ETEXDataset(made_up)
    lines = str(raised.value).splitlines()[1:]
    assert lines == [f"  {ETEXDataset.url}/{path.name} as {path}" for path in missing]


@BOTH
def test_a_damaged_file_is_named_and_left_alone(dataset, made_up, server):
    path = Path(dataset(made_up).raw_paths[-1])
    path.write_bytes(damaged := path.read_bytes()[:-1])
    with pytest.raises(OSError, match="damaged") as raised:
        dataset(made_up)
    assert str(path) in str(raised.value)
    assert f"{dataset.url}/{path.name}" in str(raised.value)
    assert path.read_bytes() == damaged
    assert server.requests == []


def test_plain_tensors_do_not_import_pyg():
    code = (
        "import sys; from torch_nrlrg.datasets import load_us_weather; load_us_weather();"
        "sys.exit('torch_geometric' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_export_resolves():
    assert [getattr(datasets, name).__name__ for name in datasets.__all__] == datasets.__all__
    assert not hasattr(datasets, "Cora")


def test_the_real_files(real):
    sweden, etex = SwedishTemperatureDataset(real), ETEXDataset(real)
    assert sweden.temperature.shape == (95, 45)
    assert sweden.temperature.isfinite().all()
    assert etex.concentration.shape == (60, 168)
    assert etex.concentration.nan_to_num().min() == 0
    assert etex.coordinates[:, 1].min().item() == pytest.approx(-(4 + 25 / 60))
