"""A real object store for benchmarks and tests: MinIO on the loopback interface."""

import os
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

BUCKET = "s3://test-bucket"
CREDENTIALS = {"AWS_ACCESS_KEY_ID": "DUMMYKEYID4TESTS", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}
STARTING_SECONDS = 90
QUIET = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off"}


def environment(url: str) -> dict[str, str]:
    """Under which AWS's libraries use the server at `url`, and look nowhere else."""
    return CREDENTIALS | {
        "AWS_ENDPOINT_URL": url,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


class Minio:
    """With one bucket, and its objects in `folder`. `inside` goes before its command."""

    def __init__(self, folder: Path, inside: Sequence[str] = ()) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.folder, self.inside, self.url = folder, inside, f"http://127.0.0.1:{self.port}"
        (folder / "objects" / BUCKET.removeprefix("s3://")).mkdir(parents=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        user = dict(
            zip(("MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"), CREDENTIALS.values(), strict=True)
        )
        address = ("--address", f"127.0.0.1:{self.port}", "--certs-dir", self.folder / "certs")
        command = [*self.inside, "minio", "server", *address, self.folder / "objects"]
        with (log := self.folder / "minio.log").open("w") as file:
            settings = os.environ | QUIET | user
            self.process = subprocess.Popen(command, env=settings, stdout=file, stderr=file)
        deadline = time.monotonic() + STARTING_SECONDS
        while "API: " not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"MinIO did not start:\n{log.read_text()}")
            time.sleep(0.05)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
