"""Flink's optimizer walks every path through a graph, about a million in a second."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_greedi import Cardinality, ExemplarClustering, MinDistance
from beam_greedi.transforms import GreeDi
from beam_greedi.transforms.engine.topology import inputs_of, steps_in, unread_outputs

pytestmark = pytest.mark.slow

ON_A_CLUSTER = ["--flink_master=127.0.0.1:1", "--environment_type=DOCKER"]


def paths_through(pipeline):
    """How many ways lead from a source to an end, along main inputs and side inputs."""
    root = pipeline.transforms_stack[0]
    paths = {}
    for step in steps_in(root):  # which come in the order of their making
        paths[step] = sum(paths[each.producer] for each in inputs_of(step)) or 1
    return sum(paths[end.producer] for end in unread_outputs(root))


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (MinDistance(0.1), []),
        (MinDistance(0.1), [*ON_A_CLUSTER, "--temp_location=s3://bucket/temp"]),
        (MinDistance(0.1) & Cardinality(5000), ON_A_CLUSTER),
        (MinDistance(0.1), ["--runner=PortableRunner", "--job_endpoint=127.0.0.1:1"]),
    ],
)
def test_the_longest_plans_have_few_paths_in_a_pipeline_that_names_no_shared_folder(constraint, words):
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=FlinkRunner", *words]))  # it is never run
    greedi = GreeDi(ExemplarClustering("point"), constraint, id_column="id")
    pipeline | beam.Create([{"id": 1, "point": [0.0, 1.0]}]) | greedi
    assert paths_through(pipeline) < 2e6
