# The default policy: fast writes, dense at rest, densest when nobody reads.
# Every key is optional, and each is shown here at its default.

store:
  parity: 2%            # Reed-Solomon parity in each sealed pack; 0 for none, at most 50%
  pack_size: 64 MiB     # a pack is sealed at about this size; 64K to 1G
  commit_interval: 5s   # the longest that a write waits for the disk with no fsync; at most 5s

cache:
  decoded: 64 MiB       # plain blocks kept for reading again
  dirty: 32 MiB         # written blocks not yet in a pack; writers wait at this bound
  disk: 4 GiB           # for a store in a bucket: packs kept on this machine, sent or not

# For a store in a bucket.
remote:
  upload_interval: 60s  # the longest that a change waits to be sent
  poll_interval: 5s     # how often a read-only mount looks for changes
  timeout: 30s          # a read that can't reach the bucket fails after this long
  lease: 60s            # a dead writer keeps others out for this long
  grace: 1h             # packs stay this long after compaction, for readers on other machines

# The daemon works only while all of these hold.
idle:
  quiet: 30s            # the volume has been unused for this long
  max_pressure: 10%     # share of the time that tasks stall, by the kernel's pressure figures
  max_load: 0.5         # load average per core, where the kernel has no pressure figures
  on_battery: false     # true lets it work on battery power too

# New blocks are lzss, and move down this list as they age. The first tier's age counts from the
# last write; a later tier's, from the last read or write.
tiers:
  - codec: lzh
    after: 10m
  - codec: ppm
    after: 30d

# A block in a slow codec moves back to this one when its file is read this often.
hot:
  reads: 3
  within: 1d
  codec: lzh

min_gain: 3%            # keep a re-encoded block only if it is this much smaller

# Trained on the volume's own files, so that small ones compress well.
dictionaries:
  enabled: true
  size: 256 KiB         # of each; at most 1M
  count: 4              # the most that a volume keeps

# Near copies, such as releases and nightly dumps, are stored as their differences.
similar:
  enabled: true

scrub_interval: 30d     # verify the whole store at idle time this often; or never

# A mount takes a snapshot in each hour, day or week in which something has changed, and keeps this many.
snapshots:
  hourly: 0
  daily: 0
  weekly: 0

# The first rule that matches a file pins its codec, in place of the tiers. For example:
#   - match: "*.jpg"
#     codec: never
#   - match: /var/log/
#     codec: ppm
rules:
