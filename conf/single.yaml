# Checksums alone, for storage with redundancy of its own: damage is detected, not repaired.
arrays:
  - name: checked
    level: single
    members:
      - { file: data/single.img, size: 256MiB }
    export:
      listen: 127.0.0.1:4420
