"""Draw the manual's pictures again, from simulated HAYSTAC runs: python docs/pictures.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import haloscope as hs

FOLDER = Path(__file__).parent / "pictures"


def combined(result, ax):
    table = hs.spectrum(result, "combined")
    offset = (
        table["frequency"] - result.candidates.frequency[result.candidates.excess.argmax()]
    ).to_value("kHz")
    near = np.abs(offset) < 60
    ax.plot(offset[near], table["excess"][near], linewidth=0.5)
    ax.set(xlabel="Frequency from the axion's (kHz)", ylabel="Excess (σ)")
    ax.set_title("simulated data, injected signals", loc="right", fontsize=8, color="#D55E00")


def save(name, draw, result, height=2.7, **options):
    figure = Figure(figsize=(6.5, height), layout="constrained")
    draw(result, figure.add_subplot(), **options)
    figure.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})


def main():
    FOLDER.mkdir(exist_ok=True)
    spec = hs.load_spec("haystac")
    axions = [hs.Axion.parse("5.75 GHz:3.2", spec)]
    first = hs.analyse(spec, hs.simulate(spec, spectra=500, axions=axions))
    for stage in ("raw", "normalised", "processed", "rescaled"):
        save(stage, hs.figures.spectrum, first, stage=stage)
    save("combined", combined, first)
    save("grand", hs.figures.grand_spectrum, first)
    rescan = hs.simulate(spec, plan=hs.plan_rescan(first), axions=axions)
    save("rescan", hs.figures.candidate, hs.analyse_rescan(first, rescan))
    save("limit", hs.figures.limit, hs.demo(), height=4)


if __name__ == "__main__":
    main()
