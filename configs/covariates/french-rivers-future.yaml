# River flows with each catchment's weather, known over the horizon too, as if its forecast were perfect.
extends: shifts/french-rivers
data:
  future: [precipitation, temperature, evapotranspiration]
