"""The image that `scripts/setup --tests` builds, in a store that only the tests use."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

# HAProxy, nginx with ModSecurity and the Core Rule Set, tcpdump, nft and BusyBox.
IMAGE = "localhost/middleboxes"
ROOTFS = Path(sys.prefix, "image/rootfs")


@functools.cache
def load_image() -> str:
    """Points podman, in every process that is started from now on, at a store with the image."""
    archive = ROOTFS.with_suffix(".tar")
    if not shutil.which("podman") or not archive.exists():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("needs podman and the tests' image: run scripts/setup --tests")
    # The tests' /run is a tmpfs of their own, which takes an overlay and vanishes with them.
    store = Path(tempfile.mkdtemp(prefix="images", dir="/run"))
    (store / "storage.conf").write_text(
        f'[storage]\ndriver = "overlay"\ngraphroot = "{store}/root"\nrunroot = "{store}/run"\n'
    )
    (store / "containers.conf").write_text(
        f'[engine]\ntmp_dir = "{store}/tmp"\nlock_type = "file"\nevents_logger = "none"\n'
        f'cgroup_manager = "cgroupfs"\nimage_copy_tmp_dir = "{store}"\n'
        f'[network]\nnetwork_config_dir = "{store}/networks"\n'
    )
    os.environ["CONTAINERS_STORAGE_CONF"] = str(store / "storage.conf")
    os.environ["CONTAINERS_CONF"] = str(store / "containers.conf")
    podman("import", "--change=ENV=PATH=/usr/sbin:/usr/bin", str(archive), IMAGE)
    return IMAGE


def podman(*arguments: str) -> str:
    done = subprocess.run(["podman", *arguments], capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    return done.stdout
