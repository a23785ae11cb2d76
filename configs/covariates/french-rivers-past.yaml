# River flows with each catchment's weather, known up to the origin.
extends: shifts/french-rivers
data:
  past: [precipitation, temperature, evapotranspiration]
