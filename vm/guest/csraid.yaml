# The guest's array: the five emulated NVMe drives of machine.json.
memory: 768MiB
arrays:
  - name: tank
    level: raid5
    members:
      - { pcie: "0000:00:10.0" }
      - { pcie: "0000:00:11.0" }
      - { pcie: "0000:00:12.0" }
      - { pcie: "0000:00:13.0" }
      - { pcie: "0000:00:14.0" }
    export:
      nqn: nqn.2026-12.io.csraid:tank
      listen: 127.0.0.1:4420
