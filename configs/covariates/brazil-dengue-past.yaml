# Dengue cases with each region's climate, known up to the origin.
extends: shifts/brazil-dengue
data:
  past: [tmax, tmin, pdsi]
