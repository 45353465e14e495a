"""An array under `csraid serve` that has `volumes: true`."""

from .serve_rig import ServeRig


class VolumeRig(ServeRig):
    def __init__(self, lab, **array):
        super().__init__(lab, volumes=True, **array)

    def space(self):
        (listed,) = self.target.rpc("bdev_csraid_volume_list")
        return listed

    def volumes(self):
        return {it["name"]: it for it in self.space()["volumes"]}

    def volume(self, action, name, *args, **options):
        return self.run("volume", action, f"tank/{name}", *args, **options)

    def connect(self, name, **options):
        return self.export.connect(namespace=self.volumes()[name]["nsid"], **options)

    def write(self, name, data, block=0):
        with self.connect(name) as host:
            host.write(block, data)

    def read(self, name):
        with self.connect(name) as host:
            return host.read(0, host.blocks)

    def crash(self):
        self.target.kill()
        self.serve()
