import pytest


@pytest.fixture
def small_pieces_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dgmm_dask.data.tables.pieces.PIECE_BYTES", 1000)
    monkeypatch.setattr("dgmm_dask.data.fields.columns.TILE_BYTES", 2000)
    monkeypatch.setattr("dgmm_dask.data.layout.BLOCK_BYTES", 2000)
