"""Pictures of a fit, and one HTML page that holds them all. Needs the extra "plots"."""

from dgmm_dask.errors import require

require("matplotlib", "plots")

from dgmm_dask.report.charts import plot_convergence, plot_selection, plot_spectra  # noqa: E402
from dgmm_dask.report.components import plot_components  # noqa: E402
from dgmm_dask.report.page import write_report  # noqa: E402

__all__ = ["plot_components", "plot_convergence", "plot_selection", "plot_spectra", "write_report"]
