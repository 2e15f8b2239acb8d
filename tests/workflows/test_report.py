"""report.html, as a file and in a browser."""

import re
import shutil

import attrs
import pytest

import bench
import haloscope as hs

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
    assert page.locator(".answer").bounding_box()["y"] < 800
    assert page.locator("tr.candidate svg path").count() == 2 * len(result.candidates)


def test_it_opens_with_the_answer_and_holds_every_figure(rescanned):
    result, folder = rescanned
    text = (folder / "report.html").read_text(encoding="utf-8")
    opening = text[: text.index("<figure")]
    limit = f"{result.limit.mean:.3g} × KSVZ"
    for words in (limit, "95% confidence", "1 persistent", "SIMULATED DATA", "INJECTED SIGNALS"):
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
