# What `make run` serves: RAID 5 over five sparse files, on loopback. docs/yaml.md has every key.
arrays:
  - name: tank
    level: raid5
    strip: 64KiB
    members:
      - { file: data/a.img, size: 256MiB }
      - { file: data/b.img, size: 256MiB }
      - { file: data/c.img, size: 256MiB }
      - { file: data/d.img, size: 256MiB }
      - { file: data/e.img, size: 256MiB }
    export:
      nqn: nqn.2026-12.io.csraid:tank
      listen: 127.0.0.1:4420
      local: auto # also /dev/csraid/tank, if the target runs as root on a kernel with NBD
