"""The public names, written out, so that any change to them is deliberate."""

import inspect
import re
import typing

import attrs
import pytest
from numpydoc.docscrape import NumpyDocString

import haloscope as hs
from haloscope.framework import hookspecs

NAMES = {
    "haloscope": """
    Array Axion Baseline join_results forecast Forecast veto
    both_sidebands SnrImprovement update plan_scan declare_injection SharedBaseline SharedShape
    export reproduce Reproduction
    WholeRun inspect_files Bounds LimitKind LogReader
    Spectrometer UntrustedWarning coverage Coverage
    SearchMethod Template check_method
    BaselineFilter BayesianUpdate CavityFit Comparison Convolution Curve
    Cut Executor Findings HaloscopeError Health InputError Lineshape Mask NoiseModel Origin Plan
    PluginError PowerModel Projection Reader Registry Request Result Run ScanSimulator Schedule
    Sheet Simulator Spec SpecError Spectra analyse analyse_rescan bayesian_update blind
    check_baseline check_experiment check_health check_lineshape check_plugin demo diagnostics
    even_step figures find_files fit_cavity fit_linear fit_rational fluctuations hookimpl inject
    join_runs limit_curve load_spec new_plugin physics pipeline plan_rescan read_plan
    read_result read_run read_sheet read_sweep read_workbook rescan_snr rescan_time reveal
    search_again setting simulate spec_text spectrum summarise validate write_plan write_report
    write_result write_run
    """,
    "pipeline": """
    Candidates Combination Combined Executor Grand Limit Processed Selection Survey combine
    expected_candidates find_candidates grand_spectrum remove_baselines select sensitivity
    set_limit survey
    """,
    "diagnostics": """
    CandidateCounts Merit Mismatch MonteCarlo Statistics bin_covariances
    candidates_against_threshold cutoff_scale figures_of_merit lineshape_mismatch
    noise_against_time stage_statistics standard_against_ideal transfer_function
    uncertainty_budget
    """,
    "figures": """
    average_baseline candidate candidates_against_threshold curve veto cuts depth calibration
    grand_spectrum histogram history waterfall limit exclusion
    noise_across_band noise_against_time parameter spectrum transfer_function
    """,
    "physics": """
    BENCHMARKS boost_power mixing_per_coupling
    axion_mass cavity_power conversion_energy ksvz_coupling lorentzian
    quantum_temperature thermal_quanta noise_temperature y_factor_fit cavity_transmission
    """,
    "hooks": """
    haloscope_baselines haloscope_cuts haloscope_spectrometers
    haloscope_search_methods haloscope_limits haloscope_shared_baselines
    haloscope_demo haloscope_lineshapes haloscope_log_readers
    haloscope_noise_models haloscope_power_models haloscope_readers haloscope_simulators
    haloscope_specs haloscope_validations
    """,
}


def public(name):
    if name == "hooks":
        return [hook for hook in vars(hookspecs) if hook.startswith("haloscope_")]
    if name == "physics":
        own = [n for n, v in vars(hs.physics).items() if inspect.getmodule(v) is hs.physics]
        return ["BENCHMARKS", *(n for n in own if not n.startswith("_"))]
    return getattr(hs, name, hs).__all__


@pytest.mark.parametrize("name", NAMES)
def test_the_public_names(name):
    assert sorted(public(name)) == sorted(NAMES[name].split())


def test_every_public_annotation_can_be_resolved():
    for item in (getattr(hs, name) for name in hs.__all__):
        if inspect.isfunction(item) or attrs.has(item):
            assert typing.get_type_hints(item)
        for method in getattr(item, "__abstractmethods__", ()):
            assert typing.get_type_hints(getattr(item, method))


def public_objects():
    for name in hs.__all__:
        found = getattr(hs, name)
        if not inspect.ismodule(found):
            yield found
            continue
        own = [k for k, v in vars(found).items() if getattr(v, "__module__", "") == found.__name__]
        yield from (getattr(found, k) for k in getattr(found, "__all__", own) if k[0] != "_")


def test_every_parameter_and_field_is_described():
    missing = []
    for found in public_objects():
        if inspect.isfunction(found):
            names, section = inspect.signature(found).parameters, "Parameters"
        elif inspect.isclass(found) and attrs.has(found):
            names, section = attrs.fields_dict(found), "Attributes"
        else:
            continue
        entries = NumpyDocString(inspect.getdoc(found))[section]
        described = {n for entry in entries if entry.desc for n in re.findall(r"\w+", entry.name)}
        missing += [f"{found.__name__}.{name}" for name in names if name not in described]
    assert missing == []
