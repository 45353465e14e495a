# Single parity: survives one member. The spare takes over by itself, and a scrub runs monthly.
options:
  scrub_interval_secs: 2592000
arrays:
  - name: parity
    level: raid5
    members:
      - { file: data/raid5-a.img, size: 256MiB }
      - { file: data/raid5-b.img, size: 256MiB }
      - { file: data/raid5-c.img, size: 256MiB }
    spares:
      - { file: data/raid5-spare.img, size: 256MiB }
    export:
      listen: 127.0.0.1:4420
