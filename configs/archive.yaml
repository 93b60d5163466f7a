# The smallest store, for data that is written once and seldom read: mix is by far the slowest to decode.
# Keys left out are as in default.yaml.

tiers:
  - codec: ppm
    after: 10m
  - codec: mix
    after: 1d

# Looking through an archive a few times shouldn't undo hours of work.
hot:
  reads: 10
  within: 1d
  codec: lzh

min_gain: 1%
