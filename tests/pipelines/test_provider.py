"""`type: GreeDi` in real Beam YAML pipelines."""

import re
import shutil
from importlib.resources import files
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.yaml import main, yaml_provider, yaml_transform

pytestmark = pytest.mark.slow

PROVIDER = files("beam_greedi.pipelines") / "provider.yaml"
POINTS = """
type: chain
transforms:
  - type: Create
    config:
      elements:
        - {name: a, x: 0.0, rank: 7, shop: {town: Ely}}
        - {name: b, x: 1.0, rank: 8, shop: {town: Rye}}
        - {name: c, x: 2.0, rank: 9, shop: {town: Ely}}
        - {name: d, x: 50.0, rank: 6, shop: {town: Ayr}}
  - type: GreeDi
    config: {%s}
  - type: MapToFields
    config:
      language: python
      fields: {id: id, rank: rank, earlier: input_rank, weight: weight, town: shop.town}
"""


def points(pipeline, config):
    providers = yaml_provider.merge_providers(yaml_provider.load_providers(str(PROVIDER)))
    return pipeline | yaml_transform.YamlTransform(POINTS % config, providers=providers)


def test_keep_a_target_and_a_nested_class(tmp_path):
    (tmp_path / "target.csv").write_text("x\n0.1\n49\n51\n")
    config = f"id_column: name, features: x, k: 1, assign: true, keep: [d], target: {tmp_path}/target.csv"
    config += ", quota: {'shop.town:Ely': 0}"
    with beam.Pipeline("FnApiRunner") as pipeline:
        assert_that(
            points(pipeline, config) | beam.Map(lambda row: (row.id, row.weight)), equal_to([("b", 1)])
        )


def test_later_transforms_use_the_picks_fields():
    with beam.Pipeline("FnApiRunner") as pipeline:
        picks = points(pipeline, "k: 2, id_column: name, features: [x], assign: true")
        found = picks | beam.Map(lambda row: (row.id, row.rank in (1, 2), row.earlier, row.weight, row.town))
        assert_that(found, equal_to([("b", True, 8, 3, "Rye"), ("d", True, 6, 1, "Ayr")]))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("k: 2", "needs an id_column"),
        ("k: 2, id_column: nmae", "did you mean 'name'"),
        ("k: 2, id_column: name, metrc: cosine", "did you mean 'metric'"),
    ],
)
def test_a_bad_config_fails_before_the_run(config, cause):
    with pytest.raises(ValueError, match=cause):
        points(beam.Pipeline("FnApiRunner"), config)


def test_the_manuals_pipeline_picks_what_the_command_line_does(select, products):
    table = pq.read_table("products.parquet")
    pq.write_table(
        table.rename_columns({"sku": "id"}).append_column("name", pa.array(["n"] * 120)), "products.parquet"
    )
    manual = (Path(__file__).parents[2] / "docs" / "yaml.md").read_text()
    Path("pipeline.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    shutil.copy(PROVIDER, "greedi.yaml")
    main.run(["--yaml_pipeline_file=pipeline.yaml", "--runner=FnApiRunner"])

    found = pq.read_table(list(map(str, Path().glob("picks*.parquet")))).sort_by("rank")
    expected = select("products.parquet --id-column id --k 20 --metric cosine --quota category=5").picks
    assert found["id"].to_pylist() == expected["id"][:10]
    assert found["gain"].to_pylist() == pytest.approx(expected["gain"][:10])
