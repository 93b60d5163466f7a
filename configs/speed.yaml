# Never slower to read than a fresh write: lzss-max searches harder, but keeps lzss's format and decoder.
# Keys left out are as in default.yaml.

tiers:
  - codec: lzss-max
    after: 10m

# Brings back blocks that an earlier policy left in a slow codec.
hot:
  codec: lzss-max

# A dictionary would have to be loaded before the first read of a block that uses it.
dictionaries:
  enabled: false
