"""report.html, as a file and in a browser."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
import pytest

import bench
import haloscope as hs

pytestmark = pytest.mark.slow

HOSTILE = '<img src=x onerror="console.error(1)"><b>run</b> $x^2$ {{ 7*7 }} ' + "long" * 40


def named(run):
    return attrs.evolve(run, origin=attrs.evolve(run.origin, name=HOSTILE))


@pytest.fixture(scope="module")
def rescanned(tmp_path_factory):
    spec = hs.load_spec("haystac", {"search.target_snr": 4.6, "title": HOSTILE})
    axions = [hs.Axion.parse("5.7503 GHz:4", spec)]
    first = hs.analyse(spec, named(hs.simulate(spec, spectra=400, axions=axions)))
    result = hs.analyse_rescan(first, hs.simulate(spec, plan=hs.plan_rescan(first), axions=axions))
    folder = tmp_path_factory.mktemp("report")
    hs.write_result(result, folder)
    return result, folder


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("there is no browser; install Debian's chromium")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=path)
        yield opened
        opened.close()


@pytest.mark.parametrize("width", [1280, 360])
def test_in_a_browser(browser, rescanned, width):
    result, folder = rescanned
    address, errors, requests = (folder / "report.html").as_uri(), [], []
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    for summary in page.locator("summary").all():
        summary.click()
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("h1").text_content() == HOSTILE
    assert page.locator("b").count() == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
    assert page.locator("tr.candidate svg path").count() == 2 * len(result.candidates)


def picture(page, name):
    return page.evaluate(f"document.getElementById('zoom-{name}').toDataURL()")


def shown(page):
    low, high = re.findall(r"[\d.]+", page.locator("#zoom-range").text_content())
    return float(low), float(high)


@pytest.mark.parametrize("width", [1280, 360])
def test_both_plots_zoom(browser, rescanned, width):
    result, folder = rescanned
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("#zoom-range:not(:empty)")
    whole, before = shown(page), [picture(page, name) for name in ("excess", "limit")]
    assert whole == pytest.approx(result.grand.frequency[[0, -1]].to_value("GHz"), abs=1e-4)
    page.get_by_text("Zoom in").click()
    assert np.ptp(shown(page)) == pytest.approx(np.ptp(whole) / 3, rel=0.02)
    assert not {picture(page, name) for name in ("excess", "limit")} & set(before)
    page.locator("#zoom-limit").scroll_into_view_if_needed()
    box = page.locator("#zoom-limit").bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 150, box["y"] + 50)
    page.mouse.up()
    assert np.ptp(shown(page)) == pytest.approx(
        np.ptp(whole) / 3 * 50 / (box["width"] - 70), rel=0.03
    )
    link = page.locator("tr.candidate a").first
    link.click()
    assert np.mean(shown(page)) == pytest.approx(float(link.text_content()), abs=3e-6)
    page.get_by_text("All", exact=True).click()
    assert shown(page) == whole


def small(seed=0, **run):
    made = bench.make_run(spectra=12, bins=3000, seed=seed, **run)
    return made.with_columns({"time": 1.7e9 + 86400 * seed + 1000 * np.arange(12)})


def dish():
    settings = {"power": {"name": "boost", "area": "10 m2", "boost": 1.0}}
    spec = hs.load_spec("generic", settings | {"detector.magnetic_field": "10 T"})
    power = 1 + np.random.default_rng(0).standard_normal((4, 4000)) / np.sqrt(2e4 * 1e3)
    columns = {"integration_time": 1e3 * u.s, "system_temperature": 15 * u.K}
    return hs.analyse(
        spec, hs.Run.from_arrays((2.4e11 + 2e4 * np.arange(4000)) * u.Hz, power, **columns)
    )


def dark_photon():
    spec = bench.spec(theory__particle="dark-photon")
    return hs.analyse(spec, hs.inject(small(), spec, [hs.Axion.parse("5.75 GHz:3e-14", spec)]))


# Each kind of result, with what its report must say and must not.
KINDS = {
    "dark photon": (dark_photon, ["χ = ", "random polarisation", "χ = 3e-14"], ["KSVZ", "Field B"]),
    "dish": (dish, ["10 m²", "10 T", "4000 s"], ["Volume", "cavity", "loaded Q"]),
    "joint": (
        lambda: hs.join_results([hs.analyse(bench.spec(), small(seed)) for seed in (0, 1)]),
        ["24 of 24 spectra from 2 scans", "6 h", "2023-11-14 22:13:20 UTC to 2023-11-16 01:31:40"],
        ["NOT TRUSTED"],
    ),
    "untrusted": (
        lambda: hs.analyse(bench.spec(), small(noise=0.5)),
        ["No. It is not trusted", "we state no limit"],
        ["95%", "Yes."],
    ),
    "version 1": (
        lambda: hs.read_result(Path(__file__).parents[1] / "fixtures" / "version-1"),
        ["1 candidate persists", "SIMULATED DATA", "The total is not known"],
        ["waterfall"],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_on_a_phone_and_in_print(browser, tmp_path, kind):
    make, present, absent = KINDS[kind]
    hs.write_result(make(), tmp_path)
    page, errors = browser.new_page(viewport={"width": 390, "height": 844}, offline=True), []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto((tmp_path / "report.html").as_uri())
    text = page.locator("body").inner_text()
    assert [words for words in present if words not in text] == []
    assert [words for words in absent if words in text] == []
    assert not re.search(r"\b(nan|inf|None)\b", text)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator(".answer dl").bounding_box()["y"] < 844
    page.get_by_text("Zoom in").click()
    page.emulate_media(media="print")
    assert page.locator("#zoom").is_hidden()
    assert page.locator("figure img").first.is_visible()
    assert errors == []


def test_it_opens_with_the_answer_and_holds_every_figure(rescanned):
    result, folder = rescanned
    text = (folder / "report.html").read_text(encoding="utf-8")
    opening = text[: text.index("<figure")]
    limit = f"({np.median(result.limit.ksvz[np.isfinite(result.limit.ksvz)]):.3g} × KSVZ)"
    for words in (limit, "95% confidence", "1 persistent", "SIMULATED DATA", "INJECTED SIGNALS"):
        assert words in opening
    for words in ("Median", "Best", "9 T", "1.545 L", f"{result.scan.used.sum() / 96:.3g} days"):
        assert words in opening
    assert HOSTILE not in text
    assert not re.search(r'(src|href)="(?!data:|#)', text)
    names = {path.name for path in (folder / "figures").iterdir()}
    assert len(names) == 2 * text.count("<figure") > 40
    assert {"haloscope-limit.pdf", "haloscope-noise-against-time.png"} <= names


@pytest.mark.parametrize(
    ("settings", "run", "words"),
    [
        ({"search__target_snr": 8}, {}, "No bin passed the threshold"),
        ({"search__threshold": 1.8}, {"spectra": 400, "step": 200e3}, "These are the first 1000"),
        ({}, {"spectra": 1}, "1 of 1 spectra"),
    ],
    ids=["no candidates", "over a thousand", "one spectrum"],
)
def test_extreme_runs_give_a_sensible_report(tmp_path, settings, run, words):
    hs.write_report(hs.analyse(bench.spec(**settings), bench.make_run(**run)), tmp_path)
    page = tmp_path / "report.html"
    assert page.stat().st_size < 5e6
    text = re.sub(r'"data:[^"]*"', "", page.read_text(encoding="utf-8"))
    assert words in text
    assert not re.search(r"\b(nan|inf)\b|>None<", text)


def test_it_can_be_made_later_and_a_bad_overlay_changes_nothing(cli, tmp_path):
    out = tmp_path / "out"
    hs.write_result(hs.analyse(bench.spec(), bench.make_run()), out, report=False)
    stored = (out / "result.h5").stat()
    cli("report", out / "result.h5")
    assert (out / "result.h5").stat().st_mtime_ns == stored.st_mtime_ns
    before = (out / "report.html").read_bytes()
    (tmp_path / "other.txt").write_text("2e-5 1e-14\n3e-5 -1e-14\n")
    assert "other.txt, point 2" in cli("report", out, "--overlay", tmp_path / "other.txt", status=2)
    assert (out / "report.html").read_bytes() == before


def test_a_running_search_shows_its_progress_first_and_reloads_itself(browser, tmp_path):
    run = hs.simulate("admx", spectra=20)
    q = run.log["loaded_q"].copy()
    q[15:18] = np.nan
    hs.write_run(run.with_columns({"loaded_q": q}), tmp_path / "run.h5")
    spec = hs.load_spec("admx", {"target": {"coupling": 0.7, "stop": "740.1 MHz"}})
    result = hs.update(spec, tmp_path / "run.h5", tmp_path / "live", report=False)
    hs.write_result(result, tmp_path / "live", reload=2)
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.goto((tmp_path / "live" / "report.html").as_uri())
    for section, words in (("#progress", "has reached 0.7 × KSVZ"), ("#newest", "spectrum 16")):
        assert words in page.locator(section).text_content()
        assert page.locator(section).bounding_box()["y"] < 400
    assert page.locator("details.warning li").count() == 2
    with page.expect_event("load", timeout=20_000):
        pass


def test_a_live_page_keeps_its_view_and_says_when_its_numbers_are_old(browser, tmp_path):
    expect = pytest.importorskip("playwright.sync_api").expect
    text = """experiment = "generic"
    detector = {magnetic_field = "8 T", volume = "1.2 L"}
    target = {coupling = 3}
    simulator = {bins = 2048, spectra = 8}
    """
    (spec := tmp_path / "spec.toml").write_text(text)
    (tmp_path / "in").mkdir()

    def arrives(seed):
        hs.write_run(hs.simulate(spec, seed=seed), tmp_path / "in" / f"{seed}.h5")
        expect(page.get_by_text(f"of {8 * seed + 8} spectra").first).to_be_visible(timeout=90_000)

    hs.write_run(hs.simulate(spec), tmp_path / "in" / "0.h5")
    command = ["update", spec, tmp_path / "in", "--out", tmp_path / "live", "--every", "1 s"]
    page = browser.new_page()
    with subprocess.Popen(
        [sys.executable, "-m", "haloscope", *command], stdout=subprocess.PIPE
    ) as watch:
        try:
            next(line for line in watch.stdout if line.startswith(b"Wrote"))
            page.goto((tmp_path / "live" / "report.html").as_uri())
            page.get_by_text("Zoom in").click()
            page.get_by_text("The holes").click()
            page.get_by_role("link", name="Health").click()
            zoomed = shown(page)
            page.reload()
            arrives(1)
            assert shown(page) == zoomed
            expect(page.locator("#progress details")).to_have_attribute("open", "")
            expect(page.locator("#health")).to_be_in_viewport()
            expect(page.locator("#live")).to_be_hidden()

            spec.write_text(f"{text}titel = '<b>'")
            expect(page.locator("#live")).to_contain_text(
                re.compile("failed.*titel"), timeout=30_000
            )
            spec.write_text(text)
            expect(page.locator("#live")).to_be_hidden(timeout=30_000)
        finally:
            watch.kill()
    page.clock.set_system_time(time.time() + 3600)
    expect(page.locator("#live")).to_contain_text("stale", timeout=30_000)
