"""What a program written against the first release may do, beyond using its names."""

import attrs
import numpy as np

import bench
import haloscope as hs
from laboratory import Laboratory

RUN = bench.make_run(spectra=6, bins=3000)
DETECTOR = {"detector": {"magnetic_field": "9 T", "volume": "1 L"}}


def test_a_plugin_keeps_a_name_that_the_core_took_later():
    class Own(hs.Cut):
        name = "time"

        def apply(self, run):
            return hs.Findings(cuts={"own": np.arange(len(run)) == 2})

    class Plugin:
        @hs.hookimpl
        def haloscope_cuts(self):
            return [Own]

    registry = hs.Registry.installed(mine=Plugin())
    spec = hs.load_spec(bench.spec(), {"cuts.time.enabled": True}, registry=registry)
    assert hs.analyse(spec, RUN).scan.cuts == {"own": 1}
    assert not list(registry.clashes())


def test_the_default_filter_takes_the_settings_of_savitzky_golay():
    spec = hs.load_spec("generic", DETECTOR)
    table = spec.to_dict()
    table["baseline"]["half_width"] = 300
    changed = attrs.evolve(spec, baseline=attrs.evolve(spec.baseline, half_width=300))
    for edited in (changed, hs.load_spec(table)):
        result = hs.analyse(edited, RUN)
        wanted = {"name": "savitzky-golay", "half_width": 300, "degree": 4}
        assert (result.settings["baseline"], result.provenance["filter_reason"]) == (wanted, "")


def test_a_column_of_the_users_may_be_called_bin_count():
    run = RUN.with_columns({"bin_count": np.full(6, 7)})
    np.testing.assert_equal(*(hs.analyse(bench.spec(), r).grand.snr for r in (run, RUN)))


def test_a_selection_can_be_built_from_its_first_fields():
    made = hs.pipeline.select(RUN, bench.spec())
    names = ["run", "spec", "reasons", "cuts", "masks", "layout", "window"]
    names += ["wide_filter", "warnings"]
    built = hs.pipeline.Selection(**{name: getattr(made, name) for name in names})
    assert built.widths == made.widths


def test_a_selection_takes_a_dip():
    lab = Laboratory(loaded_q=2.5e5, spectra=60, bins=1024, t_cavity=0.4)
    spec = lab.spec(**{"baseline.name": "savitzky-golay"})
    made = hs.pipeline.select(lab.record(np.random.default_rng(0)), spec)
    spectra = made.run.read(np.arange(3), 0, 1024)
    without = attrs.evolve(made, dip=None)
    again = attrs.evolve(without, dip=made.dip)
    assert (without.dip, again.dip) == (None, made.dip)
    np.testing.assert_array_equal(without.without_dip(spectra).power, spectra.power)
    np.testing.assert_array_equal(*(s.without_dip(spectra).power for s in (again, made)))
    assert np.ptp(made.without_dip(spectra).power / spectra.power) > 0.1


def test_a_result_can_be_built_from_its_first_fields():
    made = hs.analyse(bench.spec(), RUN)
    names = ["scan", "grand", "candidates", "limit", "provenance", "others"]
    built = hs.Result(**{name: getattr(made, name) for name in names})
    assert hs.summarise(built) == hs.summarise(made)
    edited = attrs.evolve(made, scan=attrs.evolve(made.parts[0].scan, warnings=("Mind the gap.",)))
    assert hs.summarise(edited)["warnings"][0] == edited.scan.warnings[0] == "Mind the gap."
