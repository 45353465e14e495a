# Double parity: survives two members, or one and bad blocks on the others.
arrays:
  - name: archive
    level: raid6
    strip: 128KiB
    journal: full # no block is torn or lost by a power cut, even one in flight
    members:
      - { file: data/raid6-a.img, size: 256MiB }
      - { file: data/raid6-b.img, size: 256MiB }
      - { file: data/raid6-c.img, size: 256MiB }
      - { file: data/raid6-d.img, size: 256MiB }
      - { file: data/raid6-e.img, size: 256MiB }
      - { file: data/raid6-f.img, size: 256MiB }
    export:
      listen: 127.0.0.1:4420
