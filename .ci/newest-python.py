"""Print the path of the newest CPython 3 on the PATH or under pyenv that runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = {sys.version_info.minor: sys.executable}
for path in (path for folder in folders for path in folder.glob("python3.*")):
    newer = (minor := re.fullmatch(r"python3\.(\d+)", path.name)) and int(minor[1]) > max(found)
    if newer and not subprocess.run([path, "--version"], capture_output=True).returncode:
        found[int(minor[1])] = str(path)
print(found[max(found)])
