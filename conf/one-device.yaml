# 4+1 parity inside one device. It heals bad blocks, and does NOT survive losing that device.
arrays:
  - name: lone
    level: raid5
    one_device: { file: data/one-device.img, size: 1280MiB, columns: 5 }
    export:
      listen: 127.0.0.1:4420
