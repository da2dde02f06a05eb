"""An Airflow (3.2 or later) DAG that runs jobs/nightly.sh for each day, and retries only what a retry can mend.

NSLPA_HOME names the script's working folder. Run the first day by hand, with --first, and let the DAG start after it.
"""

import os
import subprocess
from datetime import datetime, timedelta, timezone

from airflow.sdk import dag, task
from airflow.sdk.exceptions import AirflowFailException
from airflow.timetables.interval import CronDataIntervalTimetable

FINAL_STATUSES = {2: "The input or the options are wrong.", 3: "A gate failed, and nothing was published."}


@dag(
    schedule=CronDataIntervalTimetable("0 2 * * *", timezone="UTC"),  # a day's run starts at 02:00 on the next day
    start_date=datetime(2026, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,  # each day starts from the one before
)
def nightly_communities() -> None:
    # A backfill does not heed max_active_runs, and two days that ran at once would hand out the same new ids.
    @task(retries=2, retry_delay=timedelta(minutes=10), max_active_tis_per_dag=1)
    def detect(logical_date: datetime | None = None) -> None:
        # Not by the data interval: `airflow dags trigger` infers that from the present time, whatever date it is given.
        day = logical_date.astimezone(timezone.utc).date() if logical_date else None
        if day is None or day >= datetime.now(timezone.utc).date():
            raise AirflowFailException("This run names no day that has ended. Trigger it with one as the logical date.")
        done = subprocess.run(["jobs/nightly.sh", day.isoformat()], cwd=os.environ["NSLPA_HOME"], check=False)
        if done.returncode in FINAL_STATUSES:
            raise AirflowFailException(FINAL_STATUSES[done.returncode])
        done.check_returncode()

    detect()


nightly_communities()
