"""The names in run files and result files, and what each format version changed.

These names are a promise to users, and the classes' field names are not. To rename a field, keep
its stored name here, as ``stored=field``. To add one, give it a default and list it. For any other
change, raise the version and add a step to `migrations`.

Result files
    1. The first release.
    2. A grand spectrum says whether it was whitened. New entries, with defaults, hold the
       spectrometer's effects, the measured noise, the other parts of a joint search, the
       candidates' couplings, the waterfall, the detector's bearings, the signal's fluctuations and
       the narrow lines.
    3. The scans are a list, ``parts``, and each has its provenance. Notes, warnings and distrust
       are checks. A joint grand spectrum may hold several segments, which its ``pieces`` describe.
Run files
    1. The first release.
    2. Spectra may differ in length and bin width, as the columns ``bin_count`` and ``bin_step``
       say. The origin has notes, and the window of spectra that were made from samples.
"""

from collections.abc import Mapping

VERSIONS: Mapping[str, int] = {"run": 2, "result": 3}


def _names(text: str) -> dict[str, str]:
    """Return each stored name with the field that holds it."""
    return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in text.split()}


# The entries of each kind of record, by the name of the class that it is read into.
RECORDS: Mapping[str, Mapping[str, str]] = {
    "Run": _names("power step log raw origin"),
    "Result": _names("parts grand candidates limit provenance rescans verdicts steps"),
    "Scan": _names(
        "log reasons cuts survey combined sample residual_chi2 checks provenance labels waterfall "
        "bearings narrow_lines hardware_injections running calibration cavity"
    ),
    "HardwareInjection": _names("frequency start stop excess spectra low high"),
    "Running": _names(
        "spec sources store search inputs spectra added newest messages waiting finished "
        "finished_files files rounds recent final provisional masks pictured"
    ),
    "Survey": _names("mean average flagged dwell absorbed absorbed_noise checks drift"),
    "Drift": _names("components filtered half_width absorbed"),
    "Combined": _names(
        "grid sums response smear recurrent restored wide readout scatter odd skew parts "
        "inverse_time outliers distrust"
    ),
    "CavityModel": _names("tuning mean variance absorbed"),
    "Orientation": _names("start axis"),
    "NarrowLines": _names("frequency excess start stop"),
    "Fluctuations": _names("noise signal kept threshold confidence"),
    "Grid": _names("start bin_width size"),
    "Response": _names("signal noise local cell local_mean local_noise"),
    "ExampleSpectrum": _names(
        "row first start buffer normalised baseline excess unused sensitivity "
        "histogram integration_time noise temperature"
    ),
    "Grand": _names(
        "start excess snr xi eta window weights alignments correlation reach profile "
        "recurrent knee whitened noise crowding fluctuations orbital_loss orbital_shift "
        "responses broadest pieces"
    ),
    "ScanResponse": _names("window weights widening reach profile trials scan step"),
    "Piece": _names("start step size description"),
    "Check": _names("code level value tolerance message"),
    "Window": _names("bin_width rebin length misalignment smear blur"),
    "Candidates": _names(
        "threshold expected index frequency excess recurrent ringing coupling global_significance "
        "image"
    ),
    "Limit": _names(
        "frequency sensitivity open confidence threshold scatter uncertainty density "
        "qcd_scale lineshape particle exposure alignment fluctuations widths"
    ),
    "Rescan": _names("scan grand target_snr carried round"),
    "Verdict": _names("status advice excess threshold snr signal veto vanished"),
    "Signal": _names(
        "frequency frequency_error coupling coupling_error local_significance "
        "global_significance follows_cavity axion_chi2 flat_chi2"
    ),
    "Veto": _names("outcome evidence labels measured error predicted chi2"),
    "Readout": _names("correlation blur overlap signal_overlap narrow shortest_time cavity_time"),
    "Variogram": _names("lags variance pairs fitted"),
    "Measurement": _names("value error"),
    "MeasuredNoise": _names(
        "scatter neighbours advice spread near structure repeats troughs correlated widening "
        "reasons checks stretches"
    ),
    "Origin": _names(
        "name experiment simulated seed inputs injections blind search notes transform"
    ),
}
