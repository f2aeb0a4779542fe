"""A real SLURM cluster of two nodes on this machine.

It lives in namespaces of its own. Its network is loopback alone, and only its own processes see its
slurm.conf in /etc/slurm, where the srun inside a job looks for it. When the first process of the namespaces
ends, the kernel ends the daemons and every job. That process ends with ours, even if ours is killed.
"""

import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import mpi_support

NODES = ("node1", "node2")
PARTITION = "timing"
"""Not the default one, so a job is in it only by asking."""
FEATURE = "fast"
MODULES_INIT = "/etc/profile.d/modules.sh"
INSTALL = "apt-get install --no-install-recommends slurmctld slurmd slurm-client munge environment-modules"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "modulecmd", "unshare", "nsenter", "ip")
CONFIGS = ("etc/slurm/slurm.conf", "etc/slurm-llnl/slurm.conf", "usr/local/etc/slurm.conf", "run/slurm/conf")
SEARCH_PATH = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])

_SLURM_CONF = """\
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/tmp-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
MpiDefault={protocol}
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MinJobAge=3600
KillWait=2
NodeName=DEFAULT CoresPerSocket=2 RealMemory=8000 Features={feature}
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6821
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=6822
PartitionName=other Nodes=ALL Default=YES
PartitionName={partition} Nodes=ALL
"""
# getaddrinfo finds nothing for SLURM while 127.0.0.1 is the only address.
_FIRST_PROCESS = """\
set -e
mount --bind "$1" /etc/slurm
mount -t tmpfs tmpfs /dev/shm
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo
echo ready
cat
exit
"""
# Open MPI passes over the loopback interface, and expects to have a node's shared memory and cores to itself.
_OPEN_MPI = {
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


class ClusterError(Exception):
    pass


def check_machine(root=Path("/")):
    """Raise, unless this machine has no SLURM of its own, and has all that ours needs."""
    signs = [str(root / name) for name in CONFIGS if os.path.lexists(root / name)]
    signs += [name for name in ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JOB_ID") if os.environ.get(name)]
    if signs:
        raise ClusterError(
            f"This machine already has SLURM configured ({', '.join(signs)}), so the tests leave it alone. "
            "Run them on a machine without."
        )
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]:
        raise ClusterError(f"Not installed: {', '.join(missing)}. On Debian: {INSTALL} iproute2")
    if os.geteuid() != 0:
        raise ClusterError("Starting SLURM's daemons needs root. Try: sudo make test-slurm")


def wait_for(condition, what, seconds=180):
    """The first true value of `condition()`. The limit only keeps a hang from lasting for ever."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise ClusterError(f"Gave up waiting for {what}")
        time.sleep(0.25)
    return value


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.environment = os.environ | _OPEN_MPI | {"PATH": SEARCH_PATH, "PBICGSAFE_OFFLINE": "1"}

    def _inside(self, command):
        spaces = {"mount": "mnt", "net": "net", "uts": "uts", "ipc": "ipc", "pid": "pid_for_children"}
        options = [f"--{kind}=/proc/{self.processes[0].pid}/ns/{name}" for kind, name in spaces.items()]
        return ["nsenter", *options, *map(str, command)]

    def spawn(self, command, log):
        with log.open("w") as output:
            process = subprocess.Popen(
                self._inside(command),
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def spawn_on(self, terminal, command, **variables):
        self.processes.append(terminal.start(*self._inside(command), env=self.environment | variables))
        return self.processes[-1]

    def ask(self, *command):
        return subprocess.check_output(self._inside(command), env=self.environment, text=True, timeout=60)

    def jobs(self):
        """The controller's account of every job so far."""
        lines = self.ask("scontrol", "--oneliner", "show", "job").splitlines()
        return [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in lines if line.startswith("JobId=")]

    def _make_namespaces(self, etc):
        kinds = ["--mount", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"]
        first = subprocess.Popen(
            ["unshare", *kinds, "sh", "-c", _FIRST_PROCESS, "sh", etc],
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        self.processes.append(first)
        if (answer := first.stdout.readline().strip()) != "ready":
            raise ClusterError(f"Cannot make namespaces ({answer}). A container needs --privileged.")

    def _await(self, condition, what):
        def reached():
            if any(process.poll() is not None for process in self.processes):
                logs = "".join(f"\n{log.name}:\n{log.read_text()}" for log in self.folder.glob("*.log"))
                raise ClusterError(f"A daemon has ended.{logs}")
            return condition()

        wait_for(reached, f"{what}; the logs are in {self.folder}", 60)

    def start(self):
        folder, etc = self.folder, self.folder / "etc"
        etc.mkdir()
        protocol = "pmix" if mpi_support.is_open_mpi() else "pmi2"
        (etc / "slurm.conf").write_text(
            _SLURM_CONF.format(folder=folder, partition=PARTITION, feature=FEATURE, protocol=protocol)
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        self._make_namespaces(etc)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
        self.spawn(munged, folder / "munged.log")
        self._await((folder / "munge.socket").exists, "munged")
        self.spawn(["slurmctld", "-D"], folder / "slurmctld.log")
        for node in NODES:
            (folder / f"tmp-{node}").mkdir()  # PMIx needs each node to have its own
            self.spawn(["slurmd", "-D", "-N", node], folder / f"{node}.log")
        self._await(
            lambda: self.ask("sinfo", "-h", "-p", PARTITION, "-o", "%t %D") == "idle 2\n", "the nodes"
        )

    def stop(self):
        if self.processes:
            self.processes[0].communicate(timeout=60)  # closes its input, on which it ends
        for process in self.processes:
            process.wait(60)


@contextmanager
def running(folder, root=Path("/")):
    check_machine(root)
    cluster = Cluster(folder)
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()
