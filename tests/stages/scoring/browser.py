"""Open a page in headless Chromium, and return what the browser made of it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--allow-file-access-from-files",  # So that the probe may read the page in its frame.
)
_PROBE = """<!DOCTYPE html><iframe src="{url}" width="1100" height="800"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document, all = (root, query) => [...root.querySelectorAll(query)];
  const cells = table => [...table.rows].map(row => [...row.cells].map(c => c.textContent));
  const figure = svg => ({
    width: svg.getBoundingClientRect().width,
    text: all(svg, "text").map(each => each.textContent),
    dots: all(svg, "circle").map(each => each.getBBox().y),
    bars: all(svg, "rect:has(title)").map(each => each.getBBox().height),
    lines: all(svg, "polyline").map(each => each.points.length),
    overflows: all(svg, "*:not(title)").some(each => {
      const inner = each.getBoundingClientRect(), outer = svg.getBoundingClientRect();
      return inner.left < outer.left - 1 || inner.right > outer.right + 1
        || inner.top < outer.top - 1 || inner.bottom > outer.bottom + 1;
    }),
  });
  const byId = (query, read) => Object.fromEntries(all(page, query).map(e => [e.id, read(e)]));
  document.querySelector("pre").textContent = JSON.stringify({
    tables: byId("table[id]", cells),
    figures: byId("figure", each => figure(each.querySelector("svg"))),
    utterances: all(page, ".utterance table")
      .map(table => [table.caption.firstChild.textContent, cells(table)]),
    tags: [...new Set(all(page, "*").map(each => each.localName))].sort(),
    links: all(page, "[src], [*|href]").length,
    warnings: all(page, ".warning").map(each => each.textContent),
    cut: all(page, "table[id]").filter(each => each.offsetWidth > each.parentNode.clientWidth)
      .map(each => each.id),
    width: page.documentElement.scrollWidth,
  });
}</script>"""


def open_page(page, scratch):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("needs chromium on PATH")
    probe = scratch / "probe.html"
    probe.write_text(_PROBE.replace("{url}", page.resolve().as_uri()))
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)
    profile = f"--user-data-dir={scratch / 'profile'}"
    command = [browser, *_FLAGS, *as_root, profile, "--dump-dom", probe.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout, re.DOTALL)[1]))
