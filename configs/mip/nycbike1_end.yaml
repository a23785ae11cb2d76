# MIP on the bike rides that end in each cell of New York.
extends: mip/nycbike1
data:
  channels: [end]
