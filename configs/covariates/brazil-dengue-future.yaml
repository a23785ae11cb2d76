# Dengue cases with each region's climate, known over the horizon too, as if its forecast were perfect.
extends: shifts/brazil-dengue
data:
  future: [tmax, tmin, pdsi]
