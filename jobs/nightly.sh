#!/usr/bin/env bash
# One day of the nightly job, on YARN in client mode: jobs/nightly.sh DAY [--first | --from DAY] [FLAG ...]
# It runs in a folder with dist/, conf/, jobs/, the unpacked environment/ and job.toml. Its exit status is the job's.
# It starts from the latest earlier day that was published, so community ids survive a night that failed a gate.
edges=graph.edges
communities=graph.communities
summary=graph.community_summary
filter=true # a further condition on the edges, such as "amount > 10"

refuse() {
  echo "$1" >&2
  exit 2
}

query() {
  spark-sql --master 'local[1]' -S -e "$1"
}

day=$(date -d "${1:-no day}" +%F) && since=$(date -d "$day - 31 days" +%F) || exit 2
shift
if printf '%s\n' "$@" | grep -Eq '^--config(=|$)'; then
  refuse "This script reads job.toml, and only one job file can hold. Put your options there, or give them as flags."
fi
where_key='^[^#=_a-z]*where[^#=_a-z]*=' # perhaps in quotes, or after a byte order mark
if printf '%s\n' "$@" | grep -Eq '^--where(=|$)' || LC_ALL=C grep -Eq "$where_key" job.toml; then
  refuse "This script chooses the day with --where, and only one condition can hold. Put yours into its filter."
fi

recent="day >= '$since' AND day < '$day'"
latest="$recent AND day = (SELECT max(day) FROM $communities WHERE $recent)"
previous=(--previous "table:$communities" --previous-where "$latest")
if [ "${1:-}" = --from ]; then
  from=$(date -d "${2:-no day}" +%F) || exit 2
  previous=(--previous "table:$communities" --previous-where "day = '$from'")
  shift 2
elif [ "${1:-}" = --first ]; then
  tables=$(query "SHOW TABLES IN ${communities%.*}") || exit 1
  if grep -qiw "${communities##*.}" <<<"$tables"; then
    found=$(query "SELECT 'another day' FROM $communities WHERE day != '$day' LIMIT 1") || exit 1
    if grep -qx 'another day' <<<"$found"; then
      refuse "$communities has other days, and --first would use their ids again. Leave that out, or give --from DAY."
    fi
  fi
  previous=()
  shift
fi

exec spark-submit --master yarn $(awk '/^spark/ {print "--conf", $1 "=" $2}' conf/spark-cluster.conf) \
  --archives dist/environment.tar.gz#environment --jars "$(ls dist/jars/*.jar | paste -sd, -)" \
  --conf spark.pyspark.python=./environment/bin/python --conf spark.sql.catalogImplementation=hive \
  jobs/detect_communities.py "table:$edges" --config job.toml --where "day = '$day' AND ($filter)" "${previous[@]}" \
  --output "table:$communities" --summary "table:$summary" \
  --output-partition "day=$day" --overwrite --checkpoint-dir "hdfs:///checkpoints/communities/$day" "$@"
