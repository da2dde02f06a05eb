"""nslpa detect: check the outputs, read, detect, apply the gates, and publish."""

from __future__ import annotations

import json
import sys
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nslpa_spark.cli.arguments import Arguments
from nslpa_spark.cli.places import refuse_plainly_shared_places, refuse_shared_places
from nslpa_spark.cli.publishing import WITH_ID, Publisher, describe, failed_gates
from nslpa_spark.cli.reading import read_graph, read_previous
from nslpa_spark.cli.session import Detecting, command_session
from nslpa_spark.cli.settings import Earlier, Gates, Machine, Outputs, Source
from nslpa_spark.errors import InputError
from nslpa_spark.evaluation import page
from nslpa_spark.graph.inputs import Inputs
from nslpa_spark.io.sinks import check_file
from nslpa_spark.io.sinks.base import already_exists
from nslpa_spark.io.sources import ReadOptions
from nslpa_spark.options import Options
from nslpa_spark.run import Run

MEMBERSHIPS = 8


def detect(arguments: Arguments) -> list[str]:
    """Returns the gates that failed."""
    source, earlier, outputs = arguments.get(Source), arguments.get(Earlier), arguments.get(Outputs)
    options, gates, _ = _options(arguments, outputs), arguments.get(Gates), arguments.get(ReadOptions)
    columns = {"src": source.src, "dst": source.dst, "weight": source.weight, "where": source.where}
    refuse_plainly_shared_places(arguments)
    if outputs.html:
        page.require_dependencies()
    with command_session(arguments.get(Machine), Detecting(options.exchange, str(source.input))) as spark:
        refuse_shared_places(spark, arguments)
        trial = Run(spark, options, columns)  # what the session cannot do shows before any data is read
        if trial.keeper and trial.keeper.stored.folder.parent.name and not outputs.overwrite:
            raise already_exists(f"The state {options.state}")
        # Before reading, since it may restore what --previous reads.
        publisher = Publisher(spark, outputs, memberships=outputs.memberships, hierarchy=outputs.hierarchy)
        if outputs.html:
            check_file(spark, outputs.html)
        graph = read_graph(spark, arguments)
        inputs = graph.checked(read_previous(spark, earlier.previous, earlier.previous_where, graph.bipartite))
        options = replace(options, bipartite=graph.bipartite)
        publisher.check_columns((inputs.sides or inputs).id_type, graph.bipartite)
        for name in publisher.sinks.keys() & set(WITH_ID):
            publisher.sinks[name].check_values(_ids(inputs))
        with Run(spark, options, columns).staged(inputs) as result:
            pages = {}
            if not (failures := failed_gates(gates, result.report)):
                if outputs.html:
                    said = json.loads(result.report.to_json())
                    pages[outputs.html] = page.render(said, _weighed(graph.edges), result.communities, result.summary)
                publisher.publish(result, pages)
                result._committed()
            print(describe(result.report))
            places = [*publisher.places, *pages, *filter(None, [options.state])]
            print("Nothing was published." if failures else f"Wrote {', '.join(map(str, places))}.")
    return failures


def _options(arguments: Arguments, outputs: Outputs) -> Options:
    """Naming a place for the memberships or the hierarchy asks for them."""
    wanted, options = outputs.memberships is not None, arguments.get(Options)
    most = arguments.given.get("max_memberships", MEMBERSHIPS if wanted else 1)
    if wanted != (most > 1):
        raise InputError("--memberships PATH and a --max-memberships above 1 go together; the default is then 8.")
    return replace(options, max_memberships=most, hierarchy=outputs.hierarchy is not None)


def _weighed(edges: DataFrame) -> DataFrame:
    """Without the rows that the run drops for their weight."""
    return edges.where(F.col("weight").between(0, sys.float_info.max)) if "weight" in edges.columns else edges


def _ids(inputs: Inputs) -> DataFrame:
    """The ids that the result will have, with repeats."""
    ids = _weighed(inputs.edges).dropna().select(F.explode(F.array("src", "dst")).alias("id"))
    ids = ids if inputs.vertices is None else ids.union(inputs.vertices)
    return inputs.sides.untagged(ids).select("id") if inputs.sides else ids
