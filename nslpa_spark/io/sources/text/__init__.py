"""Files of lines, read by Spark: sniff a sample on the driver, survey all rows once, and then type the columns."""
