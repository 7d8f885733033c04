"""Resuming from a checkpoint, and refusing one that does not belong to the fit."""

import errno
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import dgmm_dask
from dgmm_dask import DataError, Mixture, Options
from dgmm_dask.blocks import Statistic
from dgmm_dask.engine import checkpoint
from dgmm_dask.engine.tasks import Tally
from dgmm_dask.solvers.proposals.evidence import EvidencePass

FORMATS = Path(__file__).parents[1] / "formats"
TRUTH = Mixture([0.6, 0.4], [[3, 0, 0], [-3, 1, 0]], [[[1], [1], [0]], [[0], [1], [-1]]], [0.1] * 2)
# A sample smaller than the data, so that the later passes have work to do.
OPTIONS = Options(sample_rows=400, landmarks=32)


@pytest.fixture(scope="module")
def rows():
    return np.load(FORMATS / "checkpoint-1-rows.npy")  # 2,000 drawn from TRUTH


@pytest.fixture(scope="module")
def finished(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, fit(rows, folder)


@pytest.fixture
def saved(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "saved")


def fit(rows, checkpoint, n_components=2, options=OPTIONS, **settings):
    return dgmm_dask.fit(rows, n_components, 1, checkpoint=checkpoint, options=options, **settings)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def keep_passes(folder, count):
    for path in sorted(folder.glob("pass-*"))[count:]:
        path.unlink()


def assert_same(result, expected):
    assert (result.n_samples, result.n_passes) == (expected.n_samples, expected.n_passes)
    for name in ("weights", "means", "factors", "noise"):
        np.testing.assert_allclose(
            getattr(result.model, name), getattr(expected.model, name), atol=1e-9
        )


@pytest.mark.parametrize("settings", [{}, {"solver": "lbfgs"}, {"method": "em"}], ids=str)
def test_a_resumed_fit_ends_where_an_unbroken_one_does(rows, tmp_path, recalled, settings):
    unbroken = fit(rows, tmp_path, **settings)
    assert len(list(tmp_path.glob("pass-*"))) == unbroken.n_passes > 1
    keep_passes(tmp_path, kept := unbroken.n_passes // 2)
    assert_same(fit(rows, tmp_path, **settings), unbroken)
    assert recalled() == list(range(1, kept + 1))


def test_a_fit_that_ran_out_of_passes_goes_on_with_more(rows, finished, tmp_path, recalled):
    with pytest.warns(dgmm_dask.ConvergenceWarning):
        fit(rows, tmp_path, options=Options(sample_rows=400, landmarks=32, max_passes=1))
    assert_same(fit(rows, tmp_path), finished[1])
    assert recalled() == [1]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"n_components": 3}, "n_components was 2"),
        ({"seed": 1}, "seed was 0"),
        ({"method": "em"}, "method was 'auto'"),
        ({"init": TRUTH}, "init was 'auto'"),
        ({"options": Options(sample_rows=400, landmarks=33)}, "landmarks was 32"),
    ],
)
def test_other_settings_are_refused(rows, saved, change, named):
    before = contents(saved)
    with pytest.raises(ValueError, match=named):
        fit(rows, saved, **change)
    assert contents(saved) == before


@pytest.mark.parametrize("kept", [1, None], ids=["part way", "finished"])
def test_data_that_differ_in_one_value_are_refused(rows, saved, kept):
    if kept:
        keep_passes(saved, kept)
    before, other = contents(saved), rows.copy()
    other[-1, -1] += 1e-9
    with pytest.raises(DataError, match="made from other data"):
        fit(other, saved)
    assert contents(saved) == before


def test_data_of_another_shape_are_refused(rows, saved):
    before = contents(saved)
    with pytest.raises(ValueError, match=r"shape was \[2000, 3\]"):
        fit(rows[:-1], saved)
    assert contents(saved) == before


def test_passes_left_over_from_other_data_are_not_trusted(rows, saved):
    stale, other = (saved / "pass-000002.npz").read_bytes(), rows[::-1]
    keep_passes(saved, 0)
    unbroken = fit(other, saved)
    (saved / "pass-000002.npz").write_bytes(stale)  # as if killed before it was replaced
    assert_same(fit(other, saved), unbroken)


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"", id="empty"),
        pytest.param(lambda data: data[: len(data) // 2], id="cut short"),
        pytest.param(lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:], id="one bit"),
        pytest.param(lambda data: data.replace(b"(400, 3)", b"(100, 3)"), id="a shape"),
    ],
)
def test_a_damaged_pass_is_named_and_its_remedy_works(rows, finished, saved, damage):
    entry = saved / "pass-000001.npz"
    entry.write_bytes(damage(entry.read_bytes()))
    before = contents(saved)
    with pytest.raises(ValueError, match=r"pass-000001.npz .* is damaged; delete that file"):
        fit(rows, saved)
    assert contents(saved) == before
    entry.unlink()
    assert_same(fit(rows, saved), finished[1])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ('{"format_ver', "damaged checkpoint.json"),
        ("[]", "damaged checkpoint.json"),
        ('{"format_version": 2, "settings": {}}', "format 2, which needs a newer"),
        ('{"format_version": 2}', "format 2, which needs a newer"),
    ],
)
def test_an_unreadable_header_is_refused(rows, saved, header, cause):
    (saved / "checkpoint.json").write_text(header)
    before = contents(saved)
    with pytest.raises(ValueError, match=cause):
        fit(rows, saved)
    assert contents(saved) == before


def test_a_folder_of_other_files_is_refused(rows, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        fit(rows, tmp_path)
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
def test_a_full_disk_keeps_the_passes_so_far(rows, finished, saved):
    keep_passes(saved, 1)
    before = contents(saved)
    (saved / "pass-000002.npz.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=f"write the checkpoint .*{os.strerror(errno.ENOSPC)}"):
        fit(rows, saved)
    assert sorted(os.listdir(saved)) == sorted(before)
    assert contents(saved) == before
    assert_same(fit(rows, saved), finished[1])


@pytest.mark.parametrize(
    ("name", "settings"), [("checkpoint-1", {}), ("checkpoint-1-likelihood", {"method": "em"})]
)
def test_a_checkpoint_of_an_earlier_release_gives_its_survey(
    rows, tmp_path, recalled, name, settings
):
    """The first was made when the default method was DGMM. Neither has tags."""
    saved = shutil.copytree(FORMATS / name, tmp_path / "saved")
    before, result = contents(saved), fit(rows, saved, **settings)
    assert recalled() == [1]
    assert before.items() < contents(saved).items()
    assert_same(result, fit(rows, None, **settings))
    np.testing.assert_allclose(result.model.means, TRUTH.means, atol=0.2)
    assert_same(fit(rows, saved, **settings), result)
    assert len(recalled()) == 1 + result.n_passes


def test_another_version_of_a_pass_is_made_again_and_overwrites_nothing(
    rows, finished, saved, recalled, monkeypatch
):
    before = contents(saved)
    with monkeypatch.context() as patch:
        patch.setattr(EvidencePass, "version", EvidencePass.version + 1)
        assert_same(fit(rows, saved), finished[1])
    assert recalled()[:1] == [1]
    assert 2 not in recalled()
    assert before.items() < contents(saved).items()


@dataclass(frozen=True)
class Total(Statistic):
    power: int
    block = finish = None


class Other(Total):
    pass


class Oldest(Total):
    predates_tags = True


@pytest.mark.parametrize(("tagged", "expected"), [(True, [Total]), (False, [Oldest])])
def test_sums_are_recalled_only_by_their_own_class(tmp_path, monkeypatch, tagged, expected):
    whole = checkpoint.fingerprint
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "fingerprint", lambda statistic: whole(statistic)[not tagged :])
        checkpoint.Checkpoint(tmp_path, {}, {}).record(Total(2), Tally({"sum": 1}, 7))
    journal = checkpoint.Checkpoint(tmp_path, {}, {})
    assert [kind for kind in (Total, Other, Oldest) if journal.holds(kind(2))] == expected
