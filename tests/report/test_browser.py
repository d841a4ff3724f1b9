"""The reports in real Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import SPECS, run

import thiele

pytestmark = pytest.mark.browser
NAMES = [path.stem for path in sorted(SPECS.glob("*.contract"))]
A4 = 695  # the printed width, in CSS pixels
# The smallest type that shows, in points. A chart's type is scaled with the chart.
SMALLEST_TYPE = """() => Math.min(...[...document.body.querySelectorAll("*")]
    .filter(each => each.getClientRects().length && [...each.childNodes].some(n => n.nodeType == 3 && n.data.trim()))
    .map(each => 0.75 * parseFloat(getComputedStyle(each).fontSize) * (each.ownerSVGElement?.getScreenCTM().a ?? 1)))"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    assert run("report", SPECS, "-o", folder).returncode == 0
    (folder / "book.csv").write_text("issue_age,duration_months\n30,5\n40,100\n")
    outputs = ["-o", "out.csv", "--report", "book.html", "--by", "issue_age"]
    assert run("portfolio", SPECS / "endowment.contract", "book.csv", *outputs, cwd=folder).returncode == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.mark.parametrize("name", [*NAMES, "index", "book"])
def test_report(name, reports, browser):
    page, requests, complaints = browser.new_page(viewport={"width": 360, "height": 740}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(address := (reports / f"{name}.html").as_uri())
    assert (requests, complaints, page.locator("script").count()) == ([address], [], 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    links = page.eval_on_selector_all("a[href^='#']", "links => links.map(link => link.hash.slice(1))")
    assert page.evaluate("ids => ids.filter(id => !document.getElementById(id))", links) == []
    figures = page.eval_on_selector_all("[data-result]", "cells => cells.map(c => [c.dataset.result, c.textContent])")
    assert len(figures) > 5 or name not in NAMES
    loaded = thiele.load(SPECS / f"{name}.contract") if figures else None
    for expression, shown in figures:
        digits = shown.rstrip("%").replace(",", "")
        value = loaded.eval(expression) * (100 if shown.endswith("%") else 1)
        assert float(digits) == pytest.approx(value, abs=0.501 * 10 ** -len(digits.partition(".")[2])), expression
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4, "height": 1000})
    assert page.evaluate("document.documentElement.scrollWidth") <= A4
    assert page.evaluate(SMALLEST_TYPE) >= 8
    page.close()
