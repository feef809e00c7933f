"""An OCI image as an instance's program: the podman commands that run it and remove it."""

import os
import shutil
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from ppdc_controller.agent.config import Program
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import first_cause, how_to_install, last_words
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import stretched

# runc cannot leave a container in the cgroup that the agent has chosen.
_PODMAN = ("podman", "--runtime=crun")
# A daemon that starts as root needs these to hand its work to another user, and to stop it.
_TO_GIVE_UP_ROOT = ("CHOWN", "KILL", "SETGID", "SETUID", "SYS_CHROOT")
_TO_ATTACH = {
    "wire": ("NET_ADMIN", "NET_RAW"),
    "router": ("NET_ADMIN", "NET_RAW"),
    "listen": (),  # in its namespace no port is privileged
    "tap": ("NET_RAW",),
}
_PODMAN_SECONDS = 8


def _podman(*arguments: str) -> "subprocess.CompletedProcess[str]":
    timeout = stretched(_PODMAN_SECONDS)
    try:
        return subprocess.run(
            [*_PODMAN, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            start_new_session=True,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise UnavailableError(f"podman {arguments[0]} took more than {timeout:g} s") from None


def require_podman() -> None:
    if missing := [tool for tool in ("podman", "crun") if not shutil.which(tool)]:
        raise UnavailableError(f"an image needs {' and '.join(missing)}: {how_to_install(missing)}")
    if not os.path.ismount("/sys/fs/cgroup"):
        raise UnavailableError("podman needs cgroups: run `mount -t cgroup2 none /sys/fs/cgroup`")


def require_image(image: str) -> None:
    require_podman()
    done = _podman("image", "exists", image)
    if done.returncode == 1:
        raise UnavailableError(
            f"root's podman has no image {image}, and the agent never pulls: "
            f"run `sudo podman pull {image}`, or build or load it"
        )
    if done.returncode:
        raise UnavailableError(f"podman failed: {first_cause(done.stderr)}")


class Container:
    """`podman run` is the sandbox's program. It passes signals on and ends with the container."""

    def __init__(self, folder: Path, program: Program) -> None:
        assert program.image
        self._folder, self._program, self._image = folder, program, program.image
        self._pidfile = folder / "container.pid"
        self.name = f"ppdc-{folder.parent.name}-{folder.name}"

    def command(self, attach: str, shared: Path, variables: Mapping[str, str]) -> Sequence[str]:
        program = self._program
        capabilities = sorted({*_TO_GIVE_UP_ROOT, *_TO_ATTACH[attach], *program.capabilities})
        env_file = self._folder / "env"  # arguments would show passwords to every user
        env_file.write_text("".join(f"{name}={value}\n" for name, value in variables.items()))
        # As process 1, a program without a handler would not get SIGTERM.
        init = shutil.which("catatonit", path=f"/usr/libexec/podman:{os.defpath}")
        return [
            *("setpriv", "--pdeathsig=KILL"),  # so that it starts nothing after its sandbox ends
            *(*_PODMAN, "run", "--rm", "--pull=never", f"--name={self.name}"),
            f"--pidfile={self._pidfile}",
            "--network=host",  # podman's own, which is the instance's
            *("--cgroups=disabled", "--log-driver=none", "--http-proxy=false", "--no-healthcheck"),
            "--sdnotify=ignore",
            *("--security-opt=no-new-privileges", "--cap-drop=all"),
            f"--cap-add={','.join(capabilities)}",
            *(("--init", f"--init-path={init}") if init else ()),
            # This folder shows the settings of the namespace that opens it.
            *(("--volume=/proc/sys/net:/proc/sys/net",) if "NET_ADMIN" in capabilities else ()),
            f"--volume={shared}:{shared}:nosuid,nodev,Z",
            *(f"--volume={source}:{inside}:ro" for inside, source in program.files.items()),
            f"--env-file={env_file}",
            *(("--entrypoint=",) if program.run else ()),
            self._image,
            *(program.run or ()),
        ]

    def wait_until_created(self, sandbox: Sandbox) -> None:
        timeout = stretched(_PODMAN_SECONDS)
        deadline = time.monotonic() + timeout
        while not self._pidfile.exists():
            if sandbox.ended(0.01) and not self._pidfile.exists():
                require_image(self._image)
                with (self._folder / "log").open("rb") as log:
                    raise UnavailableError(f"podman did not start {self._image}: {last_words(log)}")
            if time.monotonic() > deadline:
                raise UnavailableError(f"podman did not start {self._image} in {timeout:g} s")

    def inside(self, command: Sequence[str], variables: Mapping[str, str]) -> Sequence[str]:
        env = (f"--env={name}={value}" for name, value in variables.items())
        return [*_PODMAN, "exec", "--interactive", *env, self.name, *command]

    def remove(self) -> None:
        """`--rm` is not enough: the container outlives a podman or a conmon that is killed."""
        if not shutil.which("podman"):
            return
        for _ in range(3):  # without its conmon, the first try only ends the container
            done = _podman("rm", "--force", "--ignore", "--volumes", "--time=0", self.name)
            if not done.returncode:
                return
        raise UnavailableError(f"podman cannot remove {self.name}: {first_cause(done.stderr)}")
