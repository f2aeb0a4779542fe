"""Hosts in network namespaces, each joined to one bridge by a link that vde's wirefilter delays.

    host i: tap -- vde_switch -- wirefilter -- port i of the bridge

A message crosses two such links. All of it is inside one more set of namespaces, which has no way out of
this machine. When their first process ends, the kernel removes the hosts and ends whatever ran on them.
"""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack import launching

PROGRAMS = ("vde_switch", "wirefilter", "ip", "unshare", "setpriv")
SEARCH_PATH = os.pathsep.join([launching.search_path(), "/usr/sbin", "/sbin"])
# MPICH is to treat the ranks as being on different nodes, and libfabric to use nothing but TCP.
OVER_TCP = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
# Every method gets the same rounds. Left to itself, MPICH takes twice as many for some blocking reductions.
SAME_ROUNDS = {
    "MPIR_CVAR_ALLREDUCE_INTRA_ALGORITHM": "recursive_doubling",
    "MPIR_CVAR_IALLREDUCE_INTRA_ALGORITHM": "sched_recursive_doubling",
}
# A rank that waits in MPI sleeps between its polls, so that many ranks fit on few cores.
# The throttle alone only yields, and spins on when nothing else wants the core.
POLITE = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1",
}
ENVIRONMENT = OVER_TCP | SAME_ROUNDS | POLITE


def check_machine() -> None:
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]:
        packages = "vde-switch vde-wirefilter iproute2 util-linux"
        raise UserError(f"Not installed: {', '.join(missing)}. On Debian: apt-get install {packages}")
    if os.geteuid() != 0:
        raise UserError("Making network namespaces needs root. Try: sudo make bench-link")
    mpiexec = launching.mpiexec()
    if "HYDRA" not in subprocess.run([mpiexec, "--version"], capture_output=True, text=True).stdout:
        raise UserError(f"The benchmark is written for the MPICH wheel, and {mpiexec} is not MPICH's.")


def run_isolated(command: list[str], seconds: float) -> int:
    """Run the first process of new namespaces. It is killed after `seconds`, or when this process ends."""
    kinds = ["--net", "--mount", "--ipc", "--pid", "--mount-proc", "--kill-child"]
    environment = os.environ | launching.ONE_THREAD | ENVIRONMENT | {"PATH": SEARCH_PATH}
    isolated = ["setpriv", "--pdeathsig", "KILL", "unshare", *kinds, *command]
    try:
        return subprocess.run(isolated, env=environment, stdin=subprocess.DEVNULL, timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        raise UserError(f"The benchmark was stopped, as it had not ended after {seconds:.0f} s.") from None


def _run(command: str) -> None:
    done = subprocess.run(command.split(), capture_output=True, text=True)
    if done.returncode:
        raise UserError(f"`{command}` failed: {done.stderr.strip()}")


def _serve(command: str, tap: str, control: Path) -> subprocess.Popen:
    """Both programs end with their input. They go before the ranks, so that no packet waits for a core."""
    log = Path("/run", f"{command.split()[0]}.log")
    with log.open("w") as output:
        daemon = subprocess.Popen(command.split(), stdin=subprocess.PIPE, stdout=output, stderr=output)
    os.setpriority(os.PRIO_PROCESS, daemon.pid, -20)
    for _ in range(200):
        if _attached(tap) and control.exists():
            return daemon
        if daemon.poll() is not None:
            break
        time.sleep(0.05)
    raise UserError(f"`{command}` did not start: {log.read_text().strip()}")


def _attached(tap: str) -> bool:
    return "LOWER_UP" in subprocess.check_output(["ip", "link", "show", tap], text=True)


def _control(host: int) -> Path:
    return Path(f"/run/wirefilter{host}")


def _addresses(host: int) -> tuple[str, str]:
    return f"10.0.0.{host + 1}", f"02:00:00:00:00:{host + 1:02x}"


def _add_host(host: int, hosts: int) -> list[subprocess.Popen]:
    tap, port, switch = f"tap{host}", f"port{host}", f"/run/switch{host}"
    for device in (tap, port):
        _run(f"ip tuntap add {device} mode tap")
        _run(f"ip link set {device} addrgenmode none")
        _run(f"ip link set {device} up")
    _run(f"ip link set {port} master bridge0")
    daemons = [
        _serve(f"vde_switch --hub --tap {tap} --sock {switch}", tap, Path(switch, "ctl")),
        _serve(f"wirefilter -v {switch}:tap://{port} -M {_control(host)}", port, _control(host)),
    ]
    (address, hardware), inside = _addresses(host), f"ip -n host{host}"
    _run(f"ip netns add host{host}")
    _run(f"ip link set {tap} netns host{host}")
    _run(f"{inside} link set {tap} addrgenmode none address {hardware}")
    _run(f"{inside} address add {address}/24 dev {tap}")
    _run(f"{inside} link set {tap} up")
    for address, hardware in (_addresses(other) for other in range(hosts) if other != host):
        _run(f"{inside} neighbour add {address} lladdr {hardware} dev {tap}")
    return daemons


def build(hosts: int) -> list[subprocess.Popen]:
    """Make the hosts and their links, which last while the returned processes are held."""
    if os.getpid() != 1:
        raise UserError("The links are built only in namespaces of their own. Run: make bench-link")
    for folder in ("/run", "/dev/shm"):
        _run(f"mount -t tmpfs tmpfs {folder}")
    _run("ip link set lo up")
    _run("ip address add 127.0.0.2/8 dev lo")  # or getaddrinfo takes the machine to have no IPv4
    _run("ip link add bridge0 up type bridge")
    return [daemon for host in range(hosts) for daemon in _add_host(host, hosts)]


def launcher(hosts: int) -> list[str]:
    """The words that start a command as one rank on each of the first hosts."""
    on_its_host = ["sh", "-c", 'exec ip netns exec "host$PMI_RANK" "$@"', "sh"]
    on_this_machine = ["-launcher", "fork", "-localhost", "127.0.0.1"]
    return [launching.mpiexec(), *on_this_machine, "-n", str(hosts), *on_its_host]


class Wire:
    """The control of a host's link, through wirefilter's management socket."""

    def __init__(self, host: int) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(10)
        self.socket.connect(str(_control(host)))
        self._answer()

    def _answer(self) -> bytes:
        answer = b""
        while not answer.endswith(b"$ "):
            if not (more := self.socket.recv(4096)):
                raise UserError("wirefilter has ended.")
            answer += more
        return answer

    def delay(self, milliseconds: int) -> None:
        """Add this much in each direction."""
        self.socket.sendall(f"delay {milliseconds}\n".encode())
        if b"Success" not in (answer := self._answer()):
            raise UserError(f"wirefilter refused a delay of {milliseconds} ms: {answer.decode()}")
