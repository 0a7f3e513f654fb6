import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from IPython.core.formatters import DisplayFormatter

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.plots import style

pytestmark = pytest.mark.filterwarnings("error:constrained_layout", "ignore::neulvm_ppl.errors.DataWarning")


def texts(figure):
    """All the text of a figure, once it has been drawn."""
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(plt.Text)]


def made_up(populations, units, epochs):
    """A posterior whose activity is 10 Hz plus its sample's number, and whose weights run from 0 to 100."""
    names, rng = [f"$\\p{k}$" for k in range(populations)], np.random.default_rng(0)
    network = nl.Network(
        populations=[nl.Population(name=name, size=200) for name in names],
        connections=[nl.Connection(source=names[0], target=names)],
    )
    trains = rng.uniform(epochs[0][0], epochs[-1][1], (units, 2000))
    recording = nl.Recording([f"$\\u{u}$" for u in range(units)], trains, np.resize(names, units), epochs)
    time = np.concatenate([np.arange(start + 0.002, stop, 0.004) for start, stop in epochs])
    sites = {slot.name: np.arange(101.0) for slot in free_slots(network)}
    rates = np.broadcast_to(10 + np.arange(21.0)[:, None, None], (21, len(time), populations))
    groups = {"posterior": results.parameter_dataset(network, sites, (1, 101))}
    groups["latent"] = results.activity_dataset(network, time, rates)
    return results.make_result("posterior", network, recording, groups, settings={}, seed=0)


@pytest.mark.parametrize(("populations", "units"), [(1, 1), (8, 100)])
def test_the_overview_shows_medians_intervals_and_absent_connections(populations, units):
    shown = texts(nl.plots.overview(made_up(populations, units, [(0, 5)])))
    assert shown.count("50.0") == shown.count("5.0 to 95.0") == populations
    assert shown.count("none") == populations * (populations - 1)


def test_the_line_is_the_mean_and_the_band_holds_90_percent():
    axes = nl.plots.activity(made_up(1, 1, [(0, 600)])).axes[0]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((11, 29))
    assert axes.lines[0].get_ydata() == pytest.approx(20) and len(axes.lines[0].get_xdata()) <= 300


def test_short_gaps_stay_empty_and_long_ones_are_cut_out():
    near = nl.plots.activity(made_up(1, 1, [(100, 104), (105, 108)])).axes[0]
    x = near.lines[0].get_xdata()
    assert near.get_xlim() == (100, 108) and np.isnan(x).sum() == 1 and not ((x > 104) & (x < 105)).any()
    result = made_up(1, 1, [(100, 104), (500, 503)])
    far = nl.plots.raster(result).axes[0]
    assert far.get_xlim() == (0, 7) and "2 trials end to end" in far.get_xlabel()
    assert len(far.collections[0].get_segments()) == result["recording"].sizes["spike"]
    assert nl.plots.activity(result, start=501, stop=502).axes[0].get_xlim() == (501, 502)
    with pytest.raises(nl.InputError, match="within 100 to 503"):
        nl.plots.activity(result, start=200, stop=300)


def test_unobserved_time_of_a_unit_is_shaded():
    recording = nl.Recording("ab", [[0.5], [0.5]], epochs=[(0, 4)], unit_intervals=[[(0, 4)], [(0, 1), (3, 4)]])
    first, second = nl.plots.raster(recording).axes[0].collections[1:3]
    assert not first.get_paths() and tuple(second.get_paths()[0].get_extents().intervalx) == (1, 3)


def test_the_truth_is_drawn_and_must_match(tiny, bare_fit):
    figure = nl.plots.overview(bare_fit, tiny.truth)
    assert "true 4.0" in texts(figure) and not any("90 %" in text or "CONVERGED" in text for text in texts(figure))
    true = nl.load(tiny.truth)["latent/activity"].values.ravel()
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(true.reshape(-1, 2).mean(1))
    with pytest.raises(nl.InputError, match="the truth has the populations"):
        nl.plots.connectivity(bare_fit, made_up(1, 1, [(0, 1)]))


def test_a_fit_shows_its_mode_with_the_intervals_and_the_band_of_its_draws(laplace_fit):
    figure = nl.plots.overview(laplace_fit)
    shown, mode = texts(figure), laplace_fit["posterior/J"].item()
    assert f"{mode:.1f}" in shown and "10.0 to 190" in shown and sum("Laplace" in text for text in shown) == 2
    line, band = figure.axes[1].lines[0].get_ydata(), figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert line.mean() == pytest.approx(laplace_fit["latent/activity"].mean().item(), rel=1e-4)
    assert (band.min(), band.max()) == pytest.approx((line.min() + 5, line.max() + 95), rel=1e-4)


def test_a_result_that_did_not_converge_is_marked_on_each_picture(laplace_fit):
    laplace_fit.attrs["converged"] = 0
    for name in ("activity", "connectivity", "overview", "identifiability"):
        assert "NOT CONVERGED" in getattr(nl.plots, name)(laplace_fit).get_suptitle()


def test_checks_are_drawn_by_their_kind_whatever_their_names(bare_fit):
    bare_fit.attrs["converged"] = 0
    found = nl.predictive_checks(bare_fit)
    assert found.table["kind"].tolist() == ["rate", "median_interval", "interval_cv", "correlation", "rescaling"]
    figure = nl.plots.checks(found._replace(table=found.table.reset_index(drop=True)))
    assert {"Rate (Hz)", "Correlation of spike counts", "Time-rescaled interval"} <= set(texts(figure))
    assert "NOT CONVERGED" in figure.get_suptitle()


def test_identifiability_has_sensitivities_only_for_a_posterior(bare_fit, laplace_fit, posterior):
    assert {"Posterior sd / prior sd", "to the prior"} <= set(texts(nl.plots.identifiability(posterior)))
    found = nl.identifiability(laplace_fit)
    assert list(found.parameters) == ["sd_ratio", "shrinkage", "verdict"]
    assert found.parameters["sd_ratio"].iloc[-1] == pytest.approx(np.arange(201).std(ddof=1) / 10)  # the threshold's
    shown = texts(nl.plots.identifiability(found))
    assert "to the prior" not in shown and any("Laplace" in text for text in shown)
    with pytest.raises(nl.InputError, match="no uncertainty"):
        nl.plots.identifiability(bare_fit)


@pytest.mark.filterwarnings("error")
def test_a_name_takes_its_letters_from_any_font_that_has_them():
    name = "\N{MATHEMATICAL SCRIPT CAPITAL A}"  # not in the usual font, but in another that comes with Matplotlib
    figure = nl.plots.raster(nl.Recording([name], [[0.1, 0.25]]))
    assert name in texts(figure) and style.png(figure)


def test_wide_letters_count_double_when_a_name_is_shortened():
    assert (
        style.plain("第二层的兴奋性神经元", 12) == "第二层…经元" and style.plain("abcdefghijklm", 12) == "abcdef…ijklm"
    )


def test_a_pulse_leaves_out_draws_without_trials():
    response = np.ones((3, 2, 5)) * np.array([1, 3, np.nan])[:, None, None]
    variables = {"switch_probability": ("draw", [0.2, 0.4, np.nan]), "trials": ("draw", [5, 5, 0])}
    variables["response"] = (("draw", "role", "time"), response)
    figure = nl.plots.pulse(xr.Dataset(variables, {"role": ["active", "silent"], "time": np.arange(5.0)}))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(2) and figure.axes[1].get_title().startswith("0.30")


def test_a_notebook_shows_a_figure_once():
    before = plt.get_fignums()
    shown, _ = DisplayFormatter().format(nl.plots.raster([[0.1, 0.25]]))
    assert "image/png" in shown and plt.get_fignums() == before


def test_the_raster_shades_stimuli_where_they_were_observed():
    light = nl.Stimulus("light", [0.5, 10.25, 50], [2, 10.5, 51])
    recording = nl.Recording("a", [[0.1, 10.1]], epochs=[[0, 1], [10, 11]], stimuli=[light])
    (shading,) = (drawn for drawn in nl.plots.raster(recording).axes[0].collections if drawn.zorder < 0)
    assert [tuple(path.get_extents().intervalx) for path in shading.get_paths()] == [(0.5, 1), (1.25, 1.5)]
