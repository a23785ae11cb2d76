# Station entries with the city's weather, known over the horizon too, as if its forecast were perfect.
extends: shifts/chicago-l
data:
  future: [avg_temp, min_temp, max_temp, precipitation, snow]
