# Station entries with the city's weather, known up to the origin.
extends: shifts/chicago-l
data:
  past: [avg_temp, min_temp, max_temp, precipitation, snow]
