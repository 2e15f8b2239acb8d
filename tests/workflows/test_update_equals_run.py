"""However a laboratory's files arrive, the last update is the analysis of them all."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import constants as si

import haloscope as hs
from laboratory import Laboratory

pytestmark = pytest.mark.filterwarnings("ignore::haloscope.UntrustedWarning")

PLAIN = Laboratory(bins=1024, bin_width=1000.0, spectra=40, interfered=0.1)
LABORATORIES = {
    "plain": PLAIN,
    "folded": PLAIN.but(folded=True, lo_offset=-1e5),
    "high Q": PLAIN.but(loaded_q=2.5e5, bins=512, step=0.04, t_cavity=0.4),
    "y-factor": PLAIN,
}
CONSTANTS = ("integration_time", "loaded_q", "coupling", "form_factor")


class Files:
    """A laboratory's files as they end up, and how much of each has been written so far."""

    def __init__(self, kind, random):
        self.random, lab = random, LABORATORIES[kind]
        run = lab.record(random, axions=[(lab.tunings[20], 3e-13)])
        log = {name: column.value for name, column in run.log.items()}
        self.whole = {}
        labels = {"time": "s", "cavity_frequency": "Hz"}
        labels |= {"local_oscillator": "Hz"} if lab.folded else {}
        rows = [",".join(["file", *(f"{name} [{unit}]" for name, unit in labels.items())])]
        for row, power in enumerate(run.power):
            frequency = log["first_frequency"][row] + lab.bin_width * np.arange(run.bins)
            self.whole[f"s{row}.txt"] = [f"{f} {p}" for f, p in zip(frequency, power, strict=True)]
            rows.append(",".join([f"s{row}.txt", *(str(log[name][row]) for name in labels)]))
        self.whole["table.csv"] = rows
        column = "termination_temperature" if kind == "y-factor" else "system_temperature"
        times = np.arange(lab.times[0] - 50, lab.times[-1] + 500, 40)
        for day, own in enumerate(np.array_split(times, 4)):
            kelvin = (0.06 if kind == "y-factor" else 0.47) * random.normal(1, 0.02, len(own))
            lines = [f"{time},{value}" for time, value in zip(own, kelvin, strict=True)]
            self.whole[f"log-{day}.csv"] = [f"time [s],{column} [K]", *lines]
        constants = {name: str(run.log[name][0]) for name in CONSTANTS}
        self.settings = {"log.constants": constants}
        if kind == "y-factor":
            self.whole["loads.csv"] = ["time [s],frequency [Hz],load_temperature [K],power"]
            for time, added in ((times[0], 0.3), (times[-1], 0.6)):
                for at in lab.frequency + np.linspace(-1e6, 3e6, 7):
                    quantum = si.h * at / si.k
                    self.whole["loads.csv"] += [
                        f"{time},{at},{load},{quantum / 2 / np.tanh(quantum / 2 / load) + added}"
                        for load in (0.06, 0.8)
                    ]
        self.lab, self.kind = lab, kind
        self.whole = {name: "\n".join(lines) + "\n" for name, lines in self.whole.items()}

    def spec(self, folder):
        settings = self.settings | {"log.files": [str(folder / "log-*.csv")]}
        if self.kind == "y-factor":
            noise = {"file": str(folder / "loads.csv"), "cavity_temperature": "60 mK"}
            return self.lab.but(declared=False).spec(**settings, noise={"name": "y-factor"} | noise)
        return self.lab.spec(**settings)

    def write(self, folder, fraction, archived=()):
        """Write each file up to some byte near that fraction of the run. Some files come late."""
        folder.mkdir(exist_ok=True)
        for name, text in self.whole.items():
            done = fraction
            if name.startswith("s"):
                done = fraction * self.lab.spectra - int(name[1:-4])
            elif name.startswith("log"):
                done = fraction * 4 - int(name[4]) + 0.2
            if fraction < 1 and name not in ("table.csv", "loads.csv", "log-0.csv"):
                done *= self.random.random() > 0.15
            size = len(text) if fraction == 1 else int(np.clip(done, 0, 1) * len(text))
            size = max(size, len(text) // 2) if name == "loads.csv" else size
            path = folder / name
            if name not in archived and size > (path.stat().st_size if path.exists() else 0):
                path.write_text(text[:size])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", LABORATORIES)
def test_the_last_update_equals_run(kind, seed, tmp_path):
    random = np.random.default_rng([seed, *kind.encode()])
    files, data, archived = Files(kind, random), tmp_path / "data", set()
    (archive := tmp_path / "archive").mkdir()
    options = {"report": False, "executor": hs.Executor(workers=1)}

    def update():
        return hs.update(files.spec(data), data / "table.csv", tmp_path / "live", **options)

    rounds = 0
    for fraction in np.sort(random.uniform(0.15, 1, 5)):
        files.write(data, fraction, archived)
        # A round may fail as `run` would, on a log that is cut off in its first lines.
        with suppress(hs.InputError):
            read, rounds = update().provenance.inputs, rounds + 1
            for path in sorted(data.glob("s*.txt")):
                finished = path.name in read and path.read_text() == files.whole[path.name]
                if finished and random.random() < 0.3:
                    archived.add(Path(shutil.move(path, archive)).name)
    files.write(data, 1, archived)
    grown = update()
    files.write(tmp_path / "whole", 1)
    whole = hs.analyse(files.spec(tmp_path / "whole"), tmp_path / "whole" / "table.csv")

    assert rounds > 1
    assert archived
    assert grown.scan.used.sum() > 30
    assert (grown.scan.reasons, grown.trusted) == (whole.scan.reasons, whole.trusted)
    np.testing.assert_array_equal(grown.candidates.index, whole.candidates.index)
    np.testing.assert_allclose(grown.grand.excess, whole.grand.excess, atol=1e-4)
    np.testing.assert_allclose(grown.limit.bound, whole.limit.bound, rtol=1e-6)
    again = hs.reproduce(tmp_path / "live", [data, archive])
    assert again.same, again
    assert "store" not in again.notes[0].replace(str(tmp_path), "")
