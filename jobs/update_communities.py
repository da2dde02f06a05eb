"""The job for spark-submit that applies one batch of changes. It takes the arguments of `nslpa update`.

spark-submit --packages io.graphframes:graphframes-spark4_2.13:0.12.3 \\
    jobs/update_communities.py changes.parquet --state state --batch-id 17 --moved moved
"""

import sys

from nslpa_spark.cli.main import main

if __name__ == "__main__":
    status = main(["update", *sys.argv[1:]])
    if status:  # notebook-based schedulers count any SystemExit as a failure
        sys.exit(status)
