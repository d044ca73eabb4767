"""A real Slurm of two nodes on loopback, with all its state in one folder."""

import os
import socket
import subprocess
import time

import psutil

PATIENCE = 150  # seconds; Slurm's shortest time limit takes up to 90 to strike
NODES = ("one", "two")
CPUS = 4  # of each node, whatever this machine has
GRACE_SECONDS = 10

SLURM_CONF = """
ClusterName={name}
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser=root
AuthType=auth/munge
# A requeued job may start again once its credential has expired, by default after two minutes.
AuthInfo=socket={site}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool-%n
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=5
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=one NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[0]} CPUs={cpus}
NodeName=two NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs={cpus}
PartitionName=DEFAULT Nodes=one,two State=UP
PartitionName=low Default=YES
PartitionName=short MaxTime=5
PartitionName=narrow MaxNodes=1
PartitionName=graceful PreemptMode=CANCEL GraceTime={grace}
PartitionName=high PriorityTier=2 PreemptMode=OFF
"""

ACCOUNTING_CONF = """
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={port}
AccountingStoragePass={site}/munge.socket
"""

SLURMDBD_CONF = """
AuthType=auth/munge
AuthInfo=socket={root}/munge.socket
DbdHost={host}
DbdAddr=127.0.0.1
DbdPort={port}
SlurmUser=root
PidFile={root}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StoragePort={database}
StorageUser=root
"""


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Slurm:
    """It listens on five ports, from `port` on."""

    def __init__(self, root, port, name="a", first=None):
        """A second cluster shares the keys and the accounting of the `first`."""
        self.root, self._port, self._first = root, port, first or self
        self.conf = root / "slurm.conf"
        self._names = {"root": root, "site": self._first.root, "name": name}
        self._names["host"] = socket.gethostname().partition(".")[0]
        self._environment = os.environ | {"SLURM_CONF": str(self.conf)}
        self._daemons = {}

    def start(self, accounting, limits=False):
        port = self._port
        conf = SLURM_CONF.format(
            port=port, ports=(port + 1, port + 2), cpus=CPUS, grace=GRACE_SECONDS, **self._names
        )
        conf += accounting * ACCOUNTING_CONF.format(port=self._first._port + 3, **self._names)
        self.conf.write_text(conf + limits * "AccountingStorageEnforce=limits\nEnforcePartLimits=ALL\n")
        if self._first is self:
            self._start_munge()
            if accounting:
                self._start_accounting(port + 3, port + 4)
        self.start_controller()
        for node in NODES:
            self._spawn(node, "slurmd", "-D", "-N", node)
        wait_until(lambda: self("sinfo", "-h", "-p", "low", "-o", "%t") == "idle")

    def _start_munge(self):
        root = self.root
        self("mungekey", "--create", f"--keyfile={root}/munge.key")
        files = [f"--{kind}-file={root}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._spawn("munged", "munged", "--foreground", "--force", f"--socket={root}/munge.socket", *files)
        wait_until((root / "munge.socket").exists)

    def _start_accounting(self, port, database):
        data = self.root / "database"
        data.mkdir()
        options = ["--no-defaults", "--user=root", "--skip-grant-tables", "--innodb-log-file-size=8M"]
        places = [f"--datadir={data}", f"--socket={data}/socket", "--bind-address=127.0.0.1"]
        self._spawn("mariadbd", "mariadbd", *options, *places, f"--port={database}")
        wait_until(lambda: is_listening(database))
        conf = self.root / "slurmdbd.conf"
        conf.write_text(SLURMDBD_CONF.format(port=port, database=database, **self._names))
        conf.chmod(0o600)
        self._spawn("slurmdbd", "slurmdbd", "-D")
        wait_until(lambda: is_listening(port))

    def start_controller(self):
        self._spawn("slurmctld", "slurmctld", "-D")
        wait_until(lambda: is_listening(self._port))

    def stop_controller(self):
        self._end("slurmctld")

    def lose(self, node):
        self("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")

    def stop(self):
        for name in reversed(list(self._daemons)):
            self._end(name)

    def __call__(self, *command):
        reply = subprocess.run(command, env=self._environment, cwd=self.root, capture_output=True, text=True)
        assert reply.returncode == 0, reply.stderr
        return reply.stdout.strip()

    def states(self):
        """Of all jobs so far, in the order of their submission."""
        return self("squeue", "-h", "--states=all", "--sort=i", "-o", "%T").split()

    def queue(self):
        return self("squeue", "-h", "-o", "%i").split()

    def preempt(self):
        """Fill the cluster for a moment with a job that goes before all others."""
        self("sbatch", "-p", "high", "-n", str(CPUS * len(NODES)), "-o", os.devnull, "--wrap", "true")

    def _spawn(self, name, *command):
        with (self.root / f"{name}.log").open("ab") as log:
            self._daemons[name] = psutil.Popen(
                command, env=self._environment, cwd=self.root, stdout=log, stderr=log
            )

    def _end(self, name):
        daemon = self._daemons.pop(name)
        daemon.terminate()
        if psutil.wait_procs([daemon], timeout=10)[1]:
            daemon.kill()
            daemon.wait()
