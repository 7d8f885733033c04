"""Simulate a store, fit it on two local workers, and compare the estimate with the truth."""

from pathlib import Path

from dask.distributed import Client

import dgmm_dask
from dgmm_dask.report import write_report

OUT = Path("out/demo")


def main() -> None:
    store = OUT / "samples.zarr"
    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        truth = dgmm_dask.simulate(
            store, 500_000, weights=[0.5, 0.3, 0.2], ranks=[4, 1, 3], noise=1.0, overwrite=True
        )
        result = dgmm_dask.fit(store)  # it finds the number of components and their ranks
        write_report(result, OUT / "report.html", store)

    print(result.summary(), "\n\nEstimate (truth)")
    model = result.model
    for j in range(3):  # both are sorted by decreasing weight
        pairs = zip(model.eigenvalues[j], truth.eigenvalues[j, : truth.ranks[j]], strict=False)
        print(
            f"  weight {model.weights[j]:.3f} ({truth.weights[j]:.3f})"
            f"  noise {model.noise[j]:.3f} ({truth.noise[j]:.3f})"
            f"  eigenvalues {', '.join(f'{found:.1f} ({true:.1f})' for found, true in pairs)}"
        )
    errors = dgmm_dask.estimation_errors(model, truth)._asdict()
    print("Relative errors:", ", ".join(f"{name} {error:.2%}" for name, error in errors.items()))
    print(f"\nOpen the report: {OUT / 'report.html'}")


if __name__ == "__main__":  # worker processes import this file
    main()
