# A mirror. With one of two copies absent at start-up, it waits for `csraid assemble mirror`.
arrays:
  - name: mirror
    level: raid1
    members:
      - { file: data/raid1-a.img, size: 256MiB }
      - { file: data/raid1-b.img, size: 256MiB }
    export:
      listen: 127.0.0.1:4420
