"""Test real local clusters: joining them, what they listen on, and faults."""

import contextlib
import datetime
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import gpuqrs
from gpuqrs.backends.cuda import Gpu
from gpuqrs.config.cluster import Cluster, Slurm
from gpuqrs.jobs import evaluate as workflow
from gpuqrs.limits import core_count
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime import gpu_assignment
from gpuqrs.runtime.cluster import slurm_options
from helpers import (
    GPUQRS,
    digest_results,
    evaluate,
    need_program,
    query_rows,
    read_rows,
    run_command,
    skip_or_fail,
    write_record,
)

TESTS = Path(__file__).parents[1]
# A detector that takes long enough for a fault to land in the middle of the run
SLOW_DETECTOR = "import time\ndef f(signal, fs):\n    time.sleep(0.25)\n    return range(100, len(signal), 300)\n"


@pytest.fixture(scope="module")
def job(synthetic, tmp_path_factory):
    """Return the arguments of a command with several tasks, and the results that it leaves when undisturbed."""
    folder = tmp_path_factory.mktemp("job")
    (folder / "slow.py").write_text(SLOW_DETECTOR)
    detectors = f"riesz,ramanujan,guided,pan-tompkins,{folder}/slow.py:f"
    args = [
        "evaluate",
        synthetic,
        "--detector",
        detectors,
        "--leads",
        "all",
        "--store",
        folder / "store",
        "--workers",
        "2",
    ]
    run_command(*args, "--out", folder / "out")
    assert len(ResultFolder(folder / "out").parts("signals")) >= 5
    return args, digest_results(folder / "out")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


@contextlib.contextmanager
def process(*args, **options):
    # A shell's background job ignores Ctrl-C, and would pass that on to the command under test.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        list(map(str, args)), stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    ) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


@contextlib.contextmanager
def under_way(args, out):
    """Start the command, and yield its process and its children once its first task has finished."""
    with process(*GPUQRS, *args, "--out", out, stdout=subprocess.DEVNULL) as client:
        wait_for(lambda: list(out.glob("signals/part-*")))
        yield client, psutil.Process(client.pid).children(recursive=True)


def all_end(processes):
    def ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_for(lambda: all(map(ended, processes)), 20)


def test_a_worker_is_killed_and_nothing_listens_beyond_loopback(job, tmp_path):
    with under_way(job[0], tmp_path) as (client, children):
        sockets = [
            socket
            for member in (psutil.Process(client.pid), *children)
            for socket in member.net_connections()
            if socket.status == "LISTEN"
        ]
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
        next(child for child in children if child.net_connections() and child.ppid() != client.pid).kill()
        assert client.wait(120) == 0
        assert all_end(children)
    assert digest_results(tmp_path) == job[1]


@pytest.mark.parametrize("how", ["ctrl-c", "kill", "term"])
def test_the_client_stops_and_the_same_command_resumes(job, tmp_path, how):
    with under_way(job[0], tmp_path) as (client, children):
        os.killpg(client.pid, signal.SIGINT) if how == "ctrl-c" else getattr(client, how.replace("term", "terminate"))()
        status = client.wait(60)
        assert all_end(children)
        stderr = client.stderr.read()
    if how != "kill":
        assert (status, "the same command resumes" in stderr, "Traceback" in stderr) == (130, True, False), stderr
    keys = read_rows(tmp_path, "scores", "record", "lead", "detector")
    assert 0 < len(keys) == len(set(keys)) < 100
    assert " 0 found done" not in run_command(*job[0], "--out", tmp_path).stderr
    assert digest_results(tmp_path) == job[1]


def test_a_full_disk_is_a_clear_error_and_the_folder_resumes(job, tmp_path):
    """Write the results to a small file system, mounted where only this test sees it, and then enlarge it."""
    need_program("unshare")
    (tmp_path / "disk").mkdir()
    script = """
        mount -t tmpfs -o size=420k none disk || exit 77
        "$@" --out disk/out 2> said; echo $? > status
        mount -o remount,size=50m disk && "$@" --out disk/out && cp -r disk/out out"""
    isolate = ["unshare", "--mount"] + (["--map-root-user"] if os.getuid() != 0 else [])
    done = subprocess.run(
        [*isolate, "sh", "-c", script, "sh", *GPUQRS, *job[0]], cwd=tmp_path, capture_output=True, text=True
    )
    if not (tmp_path / "status").exists():
        skip_or_fail(f"the right to mount a tmpfs in a private namespace: {done.stderr}")
    assert (tmp_path / "status").read_text() == "2\n"
    assert "No space left on device" in (tmp_path / "said").read_text()
    assert "Traceback" not in (tmp_path / "said").read_text()
    assert digest_results(tmp_path / "out") == job[1]


def test_a_task_that_runs_twice_or_too_late(few, tmp_path, monkeypatch):
    evaluate(few, tmp_path / "once")
    tasks, once = [], workflow.evaluate_task
    twice = workflow.STEP._replace(task=lambda task: (tasks.append(task), once(task), once(task))[-1])
    monkeypatch.setattr(workflow, "STEP", twice)
    evaluate(few, tmp_path / "twice")
    assert digest_results(tmp_path / "twice") == digest_results(tmp_path / "once")
    evaluate(few, tmp_path / "twice")
    with pytest.raises(gpuqrs.GpuqrsError, match="a later run"):
        once(tasks[0])


def certificate(folder):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=localhost")
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - datetime.timedelta(1), now + datetime.timedelta(1)
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "cert.pem", folder / "key.pem"


def test_a_local_cluster_with_tls(short, tmp_path):
    cert, key = certificate(tmp_path)
    args = ("--detector", "riesz", "--workers", 1, "--tls", f"{cert},{cert},{key}", "--out", tmp_path / "out")
    assert "3 run" in run_command("evaluate", short, *args).stderr


def test_a_running_scheduler_with_tls_and_workers_with_and_without_a_gpu(synthetic, tmp_path):
    need_program("g++")
    cert, key = certificate(tmp_path)
    shared = ["--host", "127.0.0.1", "--protocol", "tls", "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "scheduler.json"]
    dask, env = [sys.executable, "-m", "dask"], {**os.environ, "PYTHONPATH": str(TESTS), "CUDA_VISIBLE_DEVICES": ""}
    worker = [*dask, "worker", *shared, "--nthreads", 1, "--no-nanny"]
    with (
        process(*dask, "scheduler", *shared, "--port", 0, env=env) as scheduler,
        process(*worker, env=env),
        process(
            *worker, "--preload", "import cuda_double; cuda_double.install()", env={**env, "CUDA_VISIBLE_DEVICES": "0"}
        ),
    ):
        log = iter(scheduler.stderr)
        address = next(line for line in log if "Scheduler at" in line).split()[-1]
        for _ in range(2):
            next(line for line in log if "Starting worker compute stream" in line)
        args = (
            "evaluate",
            synthetic,
            "--detector",
            "riesz,guided,pan-tompkins",
            "--leads",
            "all",
            "--scheduler",
            address,
        )
        tls = ("--tls", f"{cert},{cert},{key}")
        (tmp_path / "quick.py").write_text("def f(signal, fs):\n    return [10]\n")
        run_command(*args, *tls, "--out", tmp_path / "mixed", "--detector", f"{tmp_path}/quick.py:f")
        run_command(*args, *tls, "--out", tmp_path / "auto", "--records", "s*")
        run_command(*args, *tls, "--out", tmp_path / "gpu", "--device", "cuda", "--records", "s*")
        assert "cannot join" in run_command(*args, "--out", tmp_path / "refused", expect=2).stderr
    assert set(read_rows(tmp_path / "mixed", "signals", "device")) == {("cpu",), ("cuda",)}
    for name in ("auto", "gpu"):
        assert set(read_rows(tmp_path / name, "signals", "device")) == {("cuda",)}
    detectors = ["riesz", "guided", "pan-tompkins", f"{tmp_path}/quick.py:f"]
    evaluate(synthetic, tmp_path / "local", detectors=detectors, leads="all")
    counts = "SELECT record, lead, detector, tp, fp, fn FROM scores ORDER BY ALL"
    assert query_rows(tmp_path / "mixed", counts) == query_rows(tmp_path / "local", counts)


def test_slurm_jobs_ask_for_gpus_and_stay_on_loopback_unless_told():
    from dask_jobqueue.slurm import SLURMJob

    options = slurm_options(Slurm(gpu_type="a100", queue="gpu", prologue=["module load cuda"]))
    assert options.pop("scheduler_options")["host"] == "127.0.0.1"
    del options["silence_logs"]
    script = SLURMJob("tcp://127.0.0.1:1", name="w", **options).job_script()
    assert all(
        part in script
        for part in (
            "#SBATCH --gres=gpu:a100:1",
            "#SBATCH -p gpu",
            "--cpus-per-task=8",
            "--nthreads 8",
            "module load cuda",
            "--host 127.0.0.1",
        )
    )
    assert "host" not in slurm_options(Slurm(interface="ib0"))["scheduler_options"]


@pytest.mark.slurm
def test_through_a_real_slurm(synthetic, tmp_path):
    """Run through Slurm in both ways: dask-jobqueue from a pipeline file, and the batch scripts in cluster/."""
    need_program("slurmctld", "/usr/sbin/slurmctld")
    steps = f'sources = "{synthetic}"\nreport = false\n[[evaluate]]\ndetectors = ["riesz", "guided"]\nleads = "all"\n'
    (tmp_path / "plain.toml").write_text(f'out = "script"\n{steps}')
    (tmp_path / "queue.toml").write_text(
        f'out = "queue"\n{steps}[cluster]\nworkers = 2\n[cluster.slurm]\nmemory = "2GB"\nwait = 90'
    )
    scripts = TESTS.parent / "cluster"
    jobs = f"""gpuqrs run queue.toml &&
        sbatch --wait --gres=none --cpus-per-task=2 --mem=4G {scripts}/one-node.sbatch plain.toml &&
        HOST=127.0.0.1 sbatch --wait --gpus-per-task=0 --ntasks=2 --cpus-per-task=1 --mem-per-cpu=2G \
            {scripts}/many-nodes.sbatch plain.toml --out many"""
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:/usr/sbin:{os.environ['PATH']}"}
    subprocess.run([TESTS / "in_slurm.sh", "sh", "-c", jobs], cwd=tmp_path, env=env, check=True, timeout=400)
    evaluate(synthetic, tmp_path / "local", detectors=["riesz", "guided"], leads="all")
    for name in ("queue", "script", "many"):
        assert digest_results(tmp_path / name) == digest_results(tmp_path / "local")
    assert (tmp_path / "slurm/jobs.log").read_text().count("JobId=") >= 2


WORKER_KILLING_DETECTOR = """
import os, signal as signals
def f(signal, fs):
    if signal.size == 21 * fs:
        os.kill(os.getppid(), signals.SIGKILL)
    return [10]
"""


def test_a_record_that_kills_its_worker_fails_alone(tmp_path):
    for k in range(41):
        write_record(tmp_path / "db", f"r{k:02}", k, seconds=21 if k == 17 else 20)
    (tmp_path / "killer.py").write_text(WORKER_KILLING_DETECTOR)
    args = ("--detector", f"riesz,{tmp_path}/killer.py:f", "--workers", 2, "--out", tmp_path / "out")
    done = run_command("evaluate", tmp_path / "db", *args, expect=1)
    assert "80 run, 0 found done, 2 failed" in done.stderr
    assert read_rows(tmp_path / "out", "failures", "record") == [("r17",)]
    scored = read_rows(tmp_path / "out", "scores", "record", "detector")
    assert len(scored) == len(set(scored)) == 80


@pytest.mark.parametrize(
    ("cores", "gpus", "has_mps", "expected"),
    [
        (32, [Gpu("0", 80 << 30)], False, [("0", 8)]),
        (5, [Gpu("2", 80 << 30), Gpu("5", 80 << 30)], False, [("2", 3), ("5", 3)]),
        (8, [Gpu("0", 4 << 30), Gpu("1", 1 << 30)], False, [("0", 2), ("1", 1)]),
        (1, [Gpu("0", 80 << 30), Gpu("1", 80 << 30)], False, [("0", 1)]),
        (6, [Gpu("0", 4 << 30), Gpu("1", 80 << 30)], True, [("0", 1)] * 2 + [("1", 1)] * 3),
        (2, [], False, []),
    ],
)
def test_a_gpu_has_one_process_unless_mps_runs_and_every_core_has_a_worker(cores, gpus, has_mps, expected):
    assignment = gpu_assignment.assign_gpus(cores, gpus, has_mps)
    assert [*zip(assignment.gpu_by_worker, assignment.threads_by_worker, strict=True)] == expected + [("", 1)] * cores


def test_mps_is_recognised_by_its_living_daemon(gpu, tmp_path, monkeypatch):
    def gpu_processes():
        return sum(map(bool, gpu_assignment.plan_local_workers(Cluster(device="cuda", workers=3)).gpu_by_worker))

    monkeypatch.setenv("CUDA_MPS_PIPE_DIRECTORY", str(tmp_path))
    assert gpu_processes() == 1
    with subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE) as daemon:
        (tmp_path / "nvidia-cuda-mps-control.pid").write_text(f"{daemon.pid}\n")
        assert gpu_processes() == 3
    assert gpu_processes() == 1
    assert not gpu.has_context


def test_auto_has_every_core_and_a_small_job_opens_no_context(gpu, short, tmp_path):
    assert (
        gpu_assignment.plan_local_workers(Cluster(device="auto")).core_count
        == gpu_assignment.plan_local_workers(Cluster(device="cpu")).core_count
        == core_count()
    )
    assert gpuqrs.evaluate(short, tmp_path / "out", detectors="riesz", progress=False).done == 3
    assert not gpu.has_context


INSTALL_CUDA_DOUBLE = "import cuda_double\ncuda_double.install()\n"
WORKER_NOTING_DETECTOR = """
import os, pathlib, time
def f(signal, fs):
    pathlib.Path(f"{os.getppid()}-{os.getpid()}.child").touch()
    time.sleep(0.25)
    return [10]
"""
THREE_WORKERS_ONE_GPU = """
import sys, gpuqrs.limits, cuda_double
from gpuqrs.runtime import planning
gpuqrs.limits.MAX_TASKS_PER_GPU = 2
planning.MAX_TASK_SAMPLES, planning.MIN_TASK_SAMPLES = 1 << 20, 1 << 18
options = {"detectors": "riesz", "leads": "all", "workers": 3}
gpuqrs.evaluate(sys.argv[1], "out", device="cuda", **options)
gpuqrs.evaluate("out/store", "plugin", **{**options, "detectors": "slow.py:f"})
gpuqrs.design("out", optimizers="mrfo", runs=2, evaluations=1000, workers=3, device="cuda")
assert not cuda_double.gpu.has_context
"""


def test_local_threads_feed_the_gpu_and_a_plugin_gets_every_core(synthetic, tmp_path):
    need_program("g++")
    (tmp_path / "sitecustomize.py").write_text(INSTALL_CUDA_DOUBLE)
    (tmp_path / "slow.py").write_text(WORKER_NOTING_DETECTOR)
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (tmp_path, TESTS, TESTS.parent)))}
    done = subprocess.run(
        [sys.executable, "-c", THREE_WORKERS_ONE_GPU, synthetic], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "device: cuda (test double)\n" in done.stderr
    assert set(read_rows(tmp_path / "out", "signals", "device")) == {("cuda",)}
    assert len(ResultFolder(tmp_path / "out").parts("signals")) >= 3
    evaluate(synthetic, tmp_path / "local", detectors="riesz", leads="all")
    counts = "SELECT record, lead, detector, tp, fp, fn FROM scores ORDER BY ALL"
    assert query_rows(tmp_path / "out", counts) == query_rows(tmp_path / "local", counts)
    assert set(read_rows(tmp_path / "plugin", "signals", "device")) == {("cpu",), ("cuda",)}
    workers = [path.name.partition("-")[0] for path in tmp_path.glob("*.child")]
    assert sorted(map(workers.count, set(workers))) == [1, 2]
    assert set(read_rows(tmp_path / "out", "design_runs", "device")) == {("cuda",)}


def test_the_kubernetes_manifest_has_what_the_operator_needs():
    spec = yaml.safe_load((TESTS.parent / "cluster/kubernetes.yaml").read_text())["spec"]
    (worker,), (scheduler,) = (spec[role]["spec"]["containers"] for role in ("worker", "scheduler"))
    assert all(isinstance(limit, str) for limit in worker["resources"]["limits"].values())
    assert {"--nworkers=1", f"--nthreads={worker['resources']['limits']['cpu']}"} <= set(worker["args"])
    for ports in (scheduler["ports"], spec["scheduler"]["service"]["ports"]):
        assert {port["name"] for port in ports} == {"tcp-comm", "http-dashboard"}


def test_the_kubernetes_manifest_names_this_version():
    spec = yaml.safe_load((TESTS.parent / "cluster/kubernetes.yaml").read_text())["spec"]
    images = {container["image"] for role in ("worker", "scheduler") for container in spec[role]["spec"]["containers"]}
    assert images == {f"gpuqrs:{gpuqrs.__version__}"}


def test_the_image_has_the_extras_that_workers_need():
    dockerfile = (TESTS.parent / "cluster/Dockerfile").read_text()
    cuda_extra = re.search(r"ARG CUDA_EXTRA=(\w+)", dockerfile)[1]
    extras = set(re.search(r"/src\[(.+)\]", dockerfile)[1].replace("${CUDA_EXTRA}", cuda_extra).split(","))
    declared = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"cuda13", "cluster", "formats", "s3"} <= extras <= declared.keys()
