"""report.html, as text and in a browser."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import cdist

from beam_greedi.pipelines.report.images import ImageShape
from beam_greedi.pipelines.report.projection import principal_components

MARKUP = '</td><script>document.title="x"</script><img src="x.png">&amp;'
# Loads the report as a phone would, and writes what the browser made of it into its own page.
PROBE = """<iframe src="out/report.html" width="360" height="700" onload="
const page = this.contentDocument, style = element => this.contentWindow.getComputedStyle(element);
document.body.textContent = JSON.stringify({
  title: page.title,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  scripts: page.scripts.length,
  requests: this.contentWindow.performance.getEntriesByType('resource').length,
  images: [...page.images].map(image => [image.naturalHeight, image.naturalWidth]),
  charts: [...page.querySelectorAll('svg')].map(chart => chart.getBoundingClientRect().width),
  cells: [...page.querySelectorAll('td, th, figcaption')].map(cell => cell.textContent),
  colours: [style(page.body).color, style(page.body).backgroundColor],
})"></iframe>"""


def decoded(url):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))


@pytest.mark.parametrize("dark", [False, True])
def test_in_a_browser(select, tmp_path, dark):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    columns = {"name": [f"<b>{row}" for row in range(30)], "<i>": [MARKUP] * 30}
    pixels = np.random.default_rng(0).random((30, 24)).tolist()
    pq.write_table(pa.table({**columns, "pixels": pixels}), "a.parquet")
    select("a.parquet --k 3 --id-column name --quota '<i>=5' --image-shape 4x6")
    Path("probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += f" --blink-settings=preferredColorScheme={int(not dark)}"
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command = [browser, *flags.split(), *offline, (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))

    assert seen["title"] == "Picked 3 of 30 rows"
    assert (seen["overflow"], seen["scripts"], seen["requests"]) == (0, 0, 0)
    assert seen["images"] == [[4, 6]] * 3
    assert len(seen["charts"]) == 2 and min(seen["charts"]) > 280
    assert seen["cells"].count(MARKUP) == 3 and "<i>" in seen["cells"] and seen["cells"][0].startswith("<b>")
    ink, paper = (np.mean([int(part) for part in re.findall(r"\d+", colour)]) for colour in seen["colours"])
    assert (ink - paper if dark else paper - ink) > 180


def test_the_curve_is_the_loss_of_the_first_picks(select, products):
    run, vectors = select("products.parquet --k 6"), products["embedding"]
    losses = np.minimum.accumulate(cdist(vectors, vectors[run.picks["id"]], "sqeuclidean"), axis=1).mean(0)
    points = re.search(r'class="curve" points="(.*?)"', run.report)[1]
    heights = np.array([float(point.split(",")[1]) for point in points.split()])
    zero = float(re.search(r'class="grid" d="M\d+ ([\d.]+)', run.report)[1])
    assert (zero - heights) / (zero - heights[0]) == pytest.approx(losses / losses[0], abs=2e-3)
    assert float(re.search(r"half as many picks, the loss is ([\d.]+\d)", run.report)[1]) == pytest.approx(
        losses[2], 1e-4
    )
    assert run.report.count("<title>Pick ") == 6


@pytest.mark.parametrize("normalize", ["standard", "center-unit"])
def test_the_sheet_shows_the_picks_as_the_input_has_them(select, normalize):
    images = np.random.default_rng(0).integers(0, 256, (20, 3, 5, 7), np.uint8)
    images[:, 0, 0, :2] = 0, 255
    np.save("a.npy", images)
    run = select(f"a.npy --k 4 --image-shape 3x5x7 --normalize {normalize} --plan paper")
    shown = [decoded(url) for url in re.findall(r'<img alt="Pick \d" src="(.*?)"', run.report)]
    assert np.array_equal(shown, images[run.picks["id"]].transpose(0, 2, 3, 1))


@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 1), (5, 7, 3), (5, 7, 4)])
def test_pictures_decode(shape):
    image = np.linspace(0, 255, np.prod(shape)).round().reshape(shape)
    (url,) = ImageShape.parse("x".join(map(str, shape)), image.size).pictures(image.reshape(1, -1) / 255)
    assert np.array_equal(decoded(url), image.squeeze())


def test_large_pictures_take_bounded_room():
    shape = ImageShape.parse("224x224x3", 150_528)
    noise = np.random.default_rng(0).integers(0, 256, (shape.most, shape.size), np.uint8)
    assert sum(map(len, shape.pictures(noise))) < 600_000


@pytest.mark.slow
def test_its_size_is_bounded(select):
    random, count = np.random.default_rng(0), 9000
    columns = {f"c{index}": random.random(count) for index in range(40)}
    pq.write_table(pa.table({"text": ["<" * 500] * count, "group": np.arange(count), **columns}), "a.parquet")
    run = select("a.parquet --k 2500 --features c0,c1,c2 --refine false")
    assert run.summary["size"] == 2500 and len(run.report) < 150_000
    assert len(re.search(r'class="curve" points="(.*?)"', run.report)[1].split()) == 200
    run = select("a.parquet --k 2000 --features c0 --quota group=1 --objective feature-based --plan paper")
    assert len(run.summary["usage"]) == 2000 and len(run.report) < 150_000


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda x: (x + 1e5).astype(np.float32), lambda x: x * 1e140]
)
def test_the_view_is_that_of_an_exact_decomposition(form):
    matrix = np.random.default_rng(0).normal(size=(300, 40)) * [9, 5, *[1] * 38] + 2
    left, singular, _ = np.linalg.svd(matrix - matrix.mean(0), full_matrices=False)
    points, share = principal_components(form(matrix), 300)
    assert share == pytest.approx((singular[:2] ** 2).sum() / (singular**2).sum(), abs=1e-3)
    assert all(abs(np.corrcoef(points[:, axis], left[:, axis])[0, 1]) > 0.999 for axis in (0, 1))


@pytest.mark.parametrize("matrix", [np.ones((1, 5)), np.ones((3, 5)), sparse.csr_array((4, 2**30))])
def test_rows_without_variance_have_a_view(matrix):
    assert not principal_components(matrix, matrix.shape[0])[0].any()


def test_sparse_vectors_stay_sparse(select):
    sparse.save_npz("a.npz", sparse.random_array((60, 200_000), density=1e-4, format="csr", rng=0))
    assert "principal components" in select("a.npz --k 3 --metric cosine").report
