from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import dgmm_dask
from dgmm_dask import Mixture
from dgmm_dask.report import plot_components, plot_convergence, plot_selection, plot_spectra
from dgmm_dask.report.examination import ROWS_SHOWN
from dgmm_dask.report.style import colour


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    return ax


def points(ax):
    return np.asarray(ax.collections[0].get_offsets())


def test_ellipses_lie_at_two_standard_deviations(result_of, mixture):
    model = mixture(3, 2, 1, noise=1.0)
    lines = drawn(plot_components, result_of(model)).lines
    for line, mean, covariance in zip(lines, model.means, model.covariances(), strict=True):
        offsets = line.get_xydata() - mean
        np.testing.assert_allclose(np.vecdot(offsets @ np.linalg.inv(covariance), offsets), 4)


def test_rows_are_a_bounded_sample_of_all_chunks(result_of):
    rows = da.from_array(np.arange(40_000.0)[:, None] * [1, 1], chunks=(4000, 2))
    model = Mixture([1.0], [[2e4, 2e4]], np.zeros((1, 2, 1)), 1e8)
    shown = points(drawn(plot_components, result_of(model), rows))
    assert len(shown) == ROWS_SHOWN
    assert np.bincount(shown[:, 0].astype(int) // 4000, minlength=10).min() > 400


def test_rows_are_aligned_by_feature_name(fitted, frame):
    shuffled = points(drawn(plot_components, fitted, frame.iloc[:, ::-1]))
    np.testing.assert_allclose(shuffled, points(drawn(plot_components, fitted, frame)))
    with pytest.raises(dgmm_dask.DataError, match="lacks 'b'"):
        drawn(plot_components, fitted, frame.rename(columns={"b": "c"}))


def test_missing_rows_are_left_out_and_an_outlier_sets_no_scale(result_of, mixture):
    model = mixture(2, 2, 1, noise=1.0)
    rows = model.sample(3000, seed=0)
    rows[0, 0], rows[1] = np.nan, 1e6
    ax = drawn(plot_components, result_of(model), dgmm_dask.open_samples(rows, missing="drop"))
    assert len(points(ax)) == 2999
    assert ax.get_xlim()[1] < 100


def test_one_feature_is_drawn_as_a_density(result_of, mixture):
    model = mixture(2, 1, 1)
    ax = drawn(plot_components, result_of(model), model.sample(200, seed=0))
    grid, total = ax.lines[-1].get_data()
    assert np.trapezoid(total, grid) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("k", "d", "rank"), [(1, 5, 1), (20, 30, 2), (25, 3, 3)])
def test_every_component_is_drawn(result_of, mixture, k, d, rank):
    model = mixture(k, d, rank)
    assert len(drawn(plot_components, result_of(model), model.sample(50, seed=0)).lines) == k
    spectra = drawn(plot_spectra, result_of(model)).lines
    assert sum(line.get_marker() == "o" for line in spectra) == k


@pytest.mark.parametrize("d", [1, 2, 3])
def test_components_that_are_points_are_drawn(result_of, d):
    result = result_of(Mixture([0.5, 0.5], [[0] * d, [1] * d], np.zeros((2, d, 1))))
    for plot in (plot_components, plot_spectra):
        ax = drawn(plot, result)
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_rows_and_ellipses_take_the_colour_of_their_cluster(found, table):
    two = found.cut(2)
    ax = drawn(plot_components, two, table)
    dots = list(map(to_hex, ax.collections[0].get_facecolors()))
    assert dots == list(map(colour, two.predict(table)))
    assert [line.get_color() for line in ax.lines] == list(map(colour, two.component_labels))
    assert sorted(text.get_text() for text in ax.texts) == ["0", "1"]


@pytest.mark.parametrize("plot", [plot_convergence, plot_selection, plot_spectra])
def test_the_charts_of_a_clustering_are_those_of_its_fit(found, plot):
    ours, its = (drawn(plot, each).lines[0].get_xydata() for each in (found, found.result))
    np.testing.assert_array_equal(ours, its)


def test_ticks_have_no_offset(result_of):
    model = Mixture([1.0], [[1e6, 2008]], np.zeros((1, 2, 1)), 0.01)
    ax = drawn(plot_components, result_of(model))
    assert ax.xaxis.get_offset_text().get_text() == ax.yaxis.get_offset_text().get_text() == ""


def test_names_are_not_read_as_mathtext(result_of, mixture):
    names = (r"$\nonsense{$", "$x_1$")
    ax = drawn(plot_components, result_of(mixture(2, 2, 1), feature_names=names))
    assert (ax.get_xlabel(), ax.get_ylabel()) == names


def test_a_spectrum_holds_the_eigenvalues_of_the_covariance(result_of, mixture):
    model = mixture(1, 6, 2, noise=0.5)
    signal, floor = drawn(plot_spectra, result_of(model)).lines
    expected = np.linalg.eigvalsh(model.covariances()[0])[::-1]
    np.testing.assert_allclose(signal.get_ydata(), expected[:2])
    np.testing.assert_allclose(floor.get_ydata(), expected[1:4])


def test_the_likelihood_of_em_is_in_the_units_of_score(fitted, frame):
    _, right = drawn(plot_convergence, fitted).figure.axes
    assert right.lines[0].get_ydata()[-1] == pytest.approx(fitted.score(frame), abs=1e-3)


def test_convergence_takes_every_kind_of_history(fitted):
    def of(*history):
        return drawn(plot_convergence, replace(fitted, method="dgmm", history=list(history)))

    steps = of({"objective": -1, "step": 3.0}, {"objective": -2, "step": 0.0}).lines[0].get_ydata()
    assert steps[0] == 3
    assert 0 < steps[1] < 1e-6
    assert [bar.get_height() for bar in of({"objective": 0.1, "iterations": 7}).patches] == [7]
    assert "no step" in of().texts[0].get_text()


@pytest.mark.parametrize(("chosen", "word"), [(("n_components",), "chosen"), (("rank",), "given")])
def test_selection_marks_the_final_size_even_off_the_peak(fitted, chosen, word):
    ax = drawn(plot_selection, replace(fitted, _chosen=chosen, _size_scores={1: -3.0}))
    assert ax.get_legend().get_texts()[0].get_text() == f"K = 2, {word}"
    assert ax.get_xlim()[1] > 2


def test_selection_has_a_line_for_each_structure_through_its_candidates(fitted):
    table, ax = fitted.candidates, drawn(plot_selection, fitted)
    lines = {line.get_label(): line for line in ax.lines}
    assert table.structure.nunique() > 2
    for name, own in table.sort_values("n_components").groupby("structure"):
        np.testing.assert_array_equal(lines[name].get_xdata(), own.n_components)
        np.testing.assert_allclose(lines[name].get_ydata(), own.criterion - table.criterion[0])


def test_without_axes_a_pyplot_figure_is_made(fitted):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = plot_spectra(fitted).figure
    assert pyplot.gcf() is figure
    pyplot.close(figure)
