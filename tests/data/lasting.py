"""A remote file system whose folders outlive their files, as those of HDFS and ADLS Gen2 do."""

import fsspec
from fsspec.implementations.local import LocalFileSystem

DISK = LocalFileSystem(auto_mkdir=True)


class Lasting(fsspec.AbstractFileSystem):
    """lasting:///a/b is the local /a/b. `hook` gets each request before it is made, and after."""

    protocol, root_marker = "lasting", "/"
    hook = staticmethod(lambda name, done: None)

    def cp_file(self, source, target):
        """It only begins the copy, as Azure does. This one never ends."""
        self.pipe_file(target, b"")

    def _ask(self, name, path, *arguments, **keywords):
        Lasting.hook(name, False)
        found = getattr(DISK, name)(self._strip_protocol(path), *arguments, **keywords)
        Lasting.hook(name, True)
        return found


def _request(name):
    return lambda self, *arguments, **keywords: self._ask(name, *arguments, **keywords)


for _name in ("ls", "info", "cat_file", "pipe_file", "rm_file", "rmdir"):
    setattr(Lasting, _name, _request(_name))
fsspec.register_implementation("lasting", Lasting, clobber=True)
