import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

import fbmco as fb
from tests.problems import SQUARE, bowl, noisy

TEXT = '</script><img src=x onerror="alert($\\x$)">'
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
# The page's policy admits no other script, so this one works on it from outside a frame.
VISIT = """<iframe src="page.html" width="700" height="800"></iframe><pre></pre><script>onload = () => {
  const page = frames[0].document, found = {};
  const table = [...page.querySelectorAll("table")].at(-1);
  const column = () => [...table.tBodies[0].rows].map((row) => Number(row.cells[0].textContent));
  for (const order of ["ascending", "descending"]) {
    table.tHead.rows[0].cells[1].querySelector("button").click();
    found[order] = column();
  }
  table.parentElement.scrollLeft = 9999;
  found.scrolled = table.parentElement.scrollLeft;
  found.resultsAt = table.rows[1].cells[1].getBoundingClientRect().left;
  const figure = page.querySelector("figure[aria-label='Results by parameter']");
  const star = figure.querySelector("use[style*='#ff7f0e']").getBoundingClientRect();
  const place = { clientX: star.x + star.width / 2, clientY: star.y + star.height * 0.55 };
  figure.dispatchEvent(new PointerEvent("pointermove", place));
  found.tip = page.getElementById("tip").innerText;
  found.images = page.images.length;
  found.overflow = page.documentElement.scrollWidth - page.documentElement.clientWidth;
  document.querySelector("pre").textContent = JSON.stringify(found);
}</script>"""


def study(trials):
    loop = fb.BOLoop({TEXT: fb.Categorical([TEXT, "日本"]), **SQUARE}, seed=0, noisy=False, storage="<b>.db")
    loop.fail(loop.ask(), TEXT)
    for _ in range(trials):
        loop.tell(trial := loop.ask(), 100 * bowl(trial.params), note=TEXT)
    return loop


@pytest.mark.parametrize(("trials", "figures"), [(0, 0), (1, 3), (12, 7)])
def test_it_is_self_contained_and_keeps_text_as_text(trials, figures, command):
    study(trials)
    command("report <b>.db page.html")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page := Path("page.html").read_text(encoding="utf-8"))
    assert {TEXT, "<b>.db"} <= set(texts)
    names = [tag for tag, _ in tags]
    assert [names.count(tag) for tag in ("script", "img", "link", "a", "figure")] == [1, 0, 0, 0, figures]
    assert all(a["xlink:href"].startswith(("#", "data:")) for _, a in tags if "xlink:href" in a)
    assert "://" not in page


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_in_a_browser_it_sorts_keeps_the_results_in_view_and_shows_a_tooltip(command, tmp_path):
    loop = study(9)
    command("report <b>.db page.html")
    Path("visit.html").write_text(VISIT)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    visit = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "visit.html").as_uri()]
    shown = subprocess.run(visit, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown)[1]))
    ranked = [trial.number for trial in sorted(loop.trials[1:], key=lambda trial: trial.value)]
    assert (found["ascending"], found["descending"]) == ([*ranked, 0], [*ranked[::-1], 0])
    assert found["scrolled"] > 200 > found["resultsAt"] > 0
    assert found["tip"].startswith(f"Trial {ranked[0]}\n")
    assert f"a: {loop.result().params['a']:.6g}\n" in found["tip"]
    assert f"note: {TEXT}" in found["tip"]
    assert found["images"] == found["overflow"] == 0


def test_an_estimate_is_shown_beside_what_was_measured(command):
    result = fb.minimize(noisy(bowl, 0.05), SQUARE, 12, seed=0, noisy=True, storage="s.db")
    measured = result.trials[result.number].value
    command("report s.db page.html")
    for text in (command("best s.db"), html.unescape(Path("page.html").read_text(encoding="utf-8"))):
        assert f"the model's estimate. Measured at these settings: value {measured:.6g}" in text
    assert command("best s.db --json")["measured"] == {"value": measured} != {"value": result.value}
