import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

import jlsmc
from jlsmc._cli import main, runtime
from jlsmc._execution import cache

JOB = """\
market: {currency: USD, curves: {USD: 5%}, equities: {ACME: {spot: 100}}}
scenarios: {count: 64, dates: [0.5, 1], models: {ACME: {type: gbm, volatility: 20%}}}
trades: [{id: call, type: european, underlying: ACME, option: call, strike: 100, expiry: 1}]
"""
# The command, with a run that never comes back from XLA.
ENDLESS = """\
import signal, jax, jlsmc, jlsmc._cli
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(120)  # If Ctrl-C fails, so does the test, and nothing is left spinning.
def run(job, progress, **options):
    progress("valuing [all]", 1, 3)
    spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)).lower(0.0).compile()
    print("spinning", flush=True)
    spin(0.0).block_until_ready()
jlsmc.run = run
jlsmc._cli.main()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.yaml").write_text(JOB)
    return tmp_path


@pytest.fixture
def command(monkeypatch, capsys):
    """The status, output and messages of the command in this process, whose settings it leaves alone."""
    monkeypatch.setattr(runtime, "use_compilation_cache", lambda *_: None)
    monkeypatch.setattr("gc.freeze", lambda: None)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["jlsmc", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def start(tmp_path_factory):
    """Starts the command as a process, with a compilation cache that these tests share."""
    cache, started = tmp_path_factory.getbasetemp() / "cache", []

    def start(line, program=("-m", "jlsmc"), stderr=subprocess.PIPE, **variables):
        environment = os.environ | {"JLSMC_CACHE_DIR": str(cache), "TERM": "xterm"} | variables
        arguments = [sys.executable, *program, *line.split()]
        process = subprocess.Popen(
            arguments, stdout=subprocess.PIPE, stderr=stderr, text=True, env=environment
        )
        started.append(process)
        return process

    start.cache = cache
    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_run_prints_the_profile_and_writes_the_files_and_a_repeat_compiles_nothing(start, folder):
    first = start("run job.yaml --out a/b --cube")
    printed, messages = first.communicate()
    assert (first.returncode, messages) == (0, "")
    assert "10.45" in printed
    assert {"result.json", "exposure.csv", "cube.npz", "report.html"} <= set(os.listdir("a/b"))
    compiled = set(start.cache.iterdir())
    assert compiled
    assert start("run a/b/result.json --out again --cube").communicate() == (printed, "")
    assert set(start.cache.iterdir()) == compiled


def test_two_processes_give_the_result_of_one_and_leave_the_cache_empty(start, command, folder):
    """What process 0 stored would be loaded by the others, onto a device that is not theirs."""
    shared = str(folder / "cache")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        options = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    pair = [
        start(f"run job.yaml --out out{k} {options} --process-id {k}", JLSMC_CACHE_DIR=shared) for k in (0, 1)
    ]
    outputs = [process.communicate() for process in pair]
    assert [process.returncode for process in pair] == [0, 0], outputs
    assert "10.45" in outputs[0][0] and "10.45" not in outputs[1][0] and not (folder / "out1").exists()
    assert os.listdir(shared) == []
    assert command("run job.yaml --out alone")[0] == 0
    both, alone = (json.loads((folder / name / "result.json").read_text()) for name in ("out0", "alone"))
    np.testing.assert_allclose(both["trades"]["call"]["ee"], alone["trades"]["call"]["ee"], rtol=1e-10)


def test_validate_prints_and_saves_the_comparison(command, folder):
    status, printed, _ = command("validate job.yaml --sample 16 --inner-paths 64 --out checked")
    assert status == 0 and "call" in printed
    assert "call" in (folder / "checked/validation.csv").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_sees_progress_and_ctrl_c_ends_a_computation(start, folder):
    screen, terminal = os.openpty()
    process = start("run job.yaml --out out", ("-c", ENDLESS), terminal, JLSMC_CACHE_DIR="off")
    os.close(terminal)
    shown = b""
    assert process.stdout.readline() == "spinning\n"
    while b"valuing [all]" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    while b"interrupted" not in shown:
        shown += os.read(screen, 4096)
    assert process.wait() == 130
    os.close(screen)
    assert b"\x1b[?25h" in shown, "the cursor is shown again"
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run bad.yaml --out out", "trades.call.strik: unknown key; did you mean 'strike'?"),
        ("run unknown.yaml --out out", "trades.call.underlying"),
        ("check bad.yaml", "trades.call.strike: is required"),
        ("validate bad.yaml --out out", "trades.call.strik"),
        ("run missing.yaml --out out", "missing.yaml: no such file"),
        ("run --example asain --out out", "did you mean 'asian'?"),
        ("run job.yaml --example asian --out out", "either"),
        ("run --out out", "either"),
        ("run job.yaml", "out"),
        ("run job.yaml --out job.yaml/out", "is not a folder"),
        ("run job.yaml --out out --processes 2", "together"),
        ("run job.yaml --out out --coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("run job.yaml --out out --coordinator 127.0.0.1:1 --processes 2 --process-id 2", "from 0 to 1"),
        ("examples asian --to job.yaml", "exists"),
        ("price job.yaml", "price"),
    ],
)
def test_bad_input_has_status_2_a_message_and_no_files(command, folder, line, message):
    (folder / "bad.yaml").write_text(JOB.replace("strike", "strik"))
    (folder / "unknown.yaml").write_text(JOB.replace("underlying: ACME", "underlying: ACM"))
    status, printed, messages = command(line)
    assert (status, printed) == (2, "") and message in messages
    assert sorted(os.listdir()) == ["bad.yaml", "job.yaml", "unknown.yaml"]
    assert (folder / "job.yaml").read_text() == JOB


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("run job.yaml", "result.json"),
        ("run job.yaml", "exposure.csv"),
        ("run job.yaml", "report.html"),
        ("run job.yaml --cube", "cube.npz"),
        ("validate job.yaml", "validation.csv"),
        ("incremental book exposure.csv", "exposure.csv"),
    ],
)
def test_a_users_file_under_a_results_name_is_found_before_the_run(command, folder, monkeypatch, line, name):
    monkeypatch.delattr(jlsmc, line.split()[0])
    (folder / name).write_text("mine")
    status, _, messages = command(f"{line} --out .")
    assert status == 2 and f"{name}: is not part of an earlier result" in messages
    assert (folder / name).read_text() == "mine" and len(os.listdir()) == 2


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_result(command, folder, monkeypatch):
    def run(job, real=jlsmc.run, **options):
        (folder / "exposure.csv").write_text("mine")
        return real(job, **options)

    monkeypatch.setattr(jlsmc, "run", run)
    status, _, messages = command("run job.yaml --out .")
    (spare,) = folder.glob("result-*")
    assert status == 1 and spare.name in messages and (folder / "exposure.csv").read_text() == "mine"
    assert jlsmc.Result.load(spare).trades["call"].npv == pytest.approx(10.45, abs=0.01)


def test_a_cube_that_the_job_reads_is_neither_replaced_nor_renamed(command, folder):
    assert command("run job.yaml --out out --cube")[0] == 0
    cube = (folder / "out/cube.npz").read_bytes()
    external = (
        "scenarios: {external: out/cube.npz}\npricing_models: {bs: {type: black_scholes, volatility: 20%}}"
    )
    market, _, trades = JOB.replace("expiry: 1", "expiry: 1, model: bs").splitlines()
    (folder / "job.yaml").write_text("\n".join([market, external, trades]))
    status, _, messages = command("run job.yaml --out out --cube")
    assert status == 2 and "cube.npz: holds the job's external scenarios" in messages
    lines = ["--out out", "--out other --cube", "--out other --cube"]
    assert [command(f"run job.yaml {line}")[0] for line in lines] == [0, 0, 0]
    assert (folder / "out/cube.npz").read_bytes() == cube


def test_another_failure_has_status_1(command, monkeypatch):
    def exhausted(job, **options):
        raise MemoryError

    monkeypatch.setattr(jlsmc, "run", exhausted)
    assert command("run job.yaml --out out") == (1, "", "jlsmc: out of memory\n")


def test_check_prints_warnings(command, folder):
    barrier = "type: barrier, kind: up_and_out, barrier: 90, observations: [1]"
    (folder / "job.yaml").write_text(JOB.replace("type: european", barrier))
    status, printed, _ = command("check job.yaml")
    assert status == 0 and "past the barrier" in printed and "valid, with 1 trade\n" in printed


def test_every_listed_example_can_be_copied_out_and_is_valid(command, folder):
    names = [line.split()[0] for line in command("examples")[1].splitlines()]
    assert names == ["asian", "book", "desk", "paper", "structured"]
    for name in names:
        assert command(f"examples {name} --to mine")[0] == 0
        assert (folder / f"mine/{name}.yaml").read_text() == command(f"examples {name}")[1]
        assert command(f"check mine/{name}.yaml")[0] == 0


def test_version_and_schema_are_printed(command):
    assert command("--version") == (0, f"jlsmc {jlsmc.__version__}\n", "")
    assert json.loads(command("schema")[1])["required"] == ["market", "scenarios", "trades"]


@pytest.mark.parametrize("setting", ["off", "", "job.yaml/cache"])
def test_a_cache_that_is_off_or_unwritable_is_not_an_error(monkeypatch, setting):
    monkeypatch.setenv(cache.VARIABLE, setting)
    monkeypatch.setattr(cache, "_chosen", None)
    assert cache.cache_folder() is None


def test_a_url_never_becomes_a_local_folder(folder, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", None)
    monkeypatch.delenv(cache.VARIABLE, raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_: str(folder / "usual"))
    assert jlsmc.use_cache() == folder / "usual"
    for url in ("gs://bucket/cache", Path("s3://bucket")):
        with pytest.warns(UserWarning, match="needs a local folder"):
            assert jlsmc.use_cache(url) is None
    assert sorted(os.listdir()) == ["job.yaml", "usual"]


@pytest.fixture
def hosts(start):
    """Starts a process for each job, on a free port of the loopback address."""

    def hosts(*jobs, programs=None):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            options = f"--out out --coordinator 127.0.0.1:{probe.getsockname()[1]} --processes {len(jobs)}"
        programs = programs or [("-m", "jlsmc")] * len(jobs)
        return [start(f"run {job} {options} --process-id {k}", programs[k]) for k, job in enumerate(jobs)]

    return hosts


def endings(processes, seconds=100):
    """Each process's status, and the lines of its standard error."""
    messages = [process.communicate(timeout=seconds)[1].splitlines() for process in processes]
    return [(process.returncode, lines) for process, lines in zip(processes, messages, strict=True)]


@pytest.mark.parametrize(
    ("other", "message"),
    [("other.yaml", "process 1 has another job"), ("missing.yaml", "missing.yaml: no such file")],
)
def test_hosts_without_the_same_job_all_refuse(hosts, folder, other, message):
    (folder / "other.yaml").write_text(JOB.replace("strike: 100", "strike: 50"))
    for status, lines in endings(hosts("job.yaml", other)):
        assert status == 2 and len(lines) == 1 and message in lines[0], lines
    assert not (folder / "out").exists()


def test_hosts_with_different_versions_all_refuse(hosts):
    later = ("-c", "import jlsmc, jlsmc._cli; jlsmc.__version__ = '99.0'; jlsmc._cli.main()")
    for status, lines in endings(hosts("job.yaml", "job.yaml", programs=[("-m", "jlsmc"), later])):
        assert status == 2 and len(lines) == 1 and "process 1 has jlsmc 99.0" in lines[0], lines


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(
    ("victim", "name", "message"),
    [(1, "SIGKILL", "was lost"), (0, "SIGKILL", "was lost"), (0, "SIGTERM", "was stopped")],
)
def test_a_lost_or_terminated_host_ends_the_others_with_one_line(hosts, folder, victim, name, message):
    processes = hosts(*["job.yaml"] * 3, programs=[("-c", ENDLESS)] * 3)
    for process in processes:
        assert "spinning\n" in process.stdout
    processes[victim].send_signal(getattr(signal, name))
    ended = endings(processes, seconds=10)
    if name == "SIGTERM":
        assert ended[victim] == (143, ["jlsmc: terminated; nothing was written"])
    del ended[victim]
    assert ended == [(1, [f"jlsmc: process {victim} {message}; nothing was written"])] * 2
    assert not (folder / "out").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_sigterm_ends_a_computation_with_one_line(start):
    process = start("run job.yaml --out out", ("-c", ENDLESS))
    assert process.stdout.readline() == "spinning\n"
    process.terminate()
    assert endings([process], seconds=10) == [(143, ["jlsmc: terminated; nothing was written"])]


@pytest.mark.parametrize(("tasks", "visible"), [(2, "all"), (8, "1")])
def test_under_slurm_a_process_has_all_its_hosts_devices_unless_it_shares_the_host(start, tasks, visible):
    slurm = {"JOB_ID": 7, "STEP_NODELIST": "localhost", "STEP_NUM_NODES": 2, "NTASKS": tasks}
    slurm |= {"PROCID": 0, "LOCALID": 1}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        joining = f"start_jax(Cluster('127.0.0.1:{probe.getsockname()[1]}', 1, 0))"
    program = (
        f"import jax; from jlsmc._cli.cluster import Cluster, start_jax; {joining}; "
        "print(jax.config.values['jax_cuda_visible_devices'])"
    )
    process = start("", ("-c", program), **{f"SLURM_{name}": str(value) for name, value in slurm.items()})
    assert process.communicate()[0] == f"{visible}\n"


def test_a_port_in_use_is_refused(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = f"--coordinator 127.0.0.1:{taken.getsockname()[1]} --processes 2 --process-id 0"
        status, _, messages = command(f"run job.yaml --out out {options}")
    assert status == 2 and "cannot listen" in messages


def test_a_host_that_never_joins_is_named(command, monkeypatch):
    monkeypatch.setattr("jlsmc._cli.peers.WAIT_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        options = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id 0"
    status, _, messages = command(f"run job.yaml --out out {options}")
    assert status == 1 and "process 1 did not join" in messages


def test_a_tables_warning_is_printed_and_saved(command, folder):
    (folder / "t.csv").write_text("Date,Tenor,Zero Rate\n2026-01-14,1Y,5%\n")
    job = YAML(typ="safe").load(JOB) | {"valuation_date": "2026-01-15"}
    job["market"]["curves"] = {"USD": "t.csv"}
    (folder / "job.json").write_text(json.dumps(job))
    assert "warning: t.csv: has nothing for 2026-01-15" in command("check job.json")[1]
    assert command("run job.json --out out")[0] == 0
    assert "2026-01-14 is used" in json.loads((folder / "out/result.json").read_text())["warnings"][0]


def test_incremental_adds_the_trades_of_a_table_or_a_list_to_a_saved_run(command, folder):
    (folder / "new.csv").write_text(
        "id,type,underlying,option,strike,expiry,netting_set\na,european,ACME,call,100,1,default\n"
        "b,european,ACME,call,100,1,default\nc,european,ACME,call,100,1,other\n"
    )
    (folder / "new.yaml").write_text(
        "- {id: a, type: european, underlying: ACNE, option: put, strike: 9, expiry: 1}"
    )
    command("run job.yaml --out plain")
    status, _, error = command("incremental plain new.csv")
    assert status == 2 and "--cube" in error
    command("run job.yaml --out book --cube")
    status, output, _ = command("incremental book new.csv --out added")
    assert status == 0 and "Netting set other" in output and "Peak PFE 95%" in output
    book, added = (jlsmc.Result.load(name).netting_sets for name in ("book", "added"))
    np.testing.assert_allclose(added["default"].ee, 2 * book["default"].ee)
    np.testing.assert_allclose(added["other"].ee, book["default"].ee)
    for line, message in (
        ("book new.yaml", "trades.a.underlying"),
        ("book new.csv --out book", "another folder"),
        ("book/result.json new.csv --out book", "another folder"),
    ):
        status, _, error = command(f"incremental {line}")
        assert status == 2 and message in error


def test_local_workers_give_one_processs_numbers_and_a_netted_cube_prices_a_new_trade(command, folder):
    put = "{id: put, type: european, underlying: ACME, option: put, strike: 90, expiry: 1, netting_set: b}"
    (folder / "job.yaml").write_text(JOB.replace("expiry: 1}]", f"expiry: 1}}, {put}]"))
    (folder / "new.yaml").write_text(f"[{put.replace('id: put', 'id: new')}]")
    assert command("run job.yaml --out one")[0] == 0
    assert command("run job.yaml --out two --workers 2 --netted --resume")[0] == 0
    one, two = jlsmc.Result.load("one"), jlsmc.Result.load("two")
    np.testing.assert_allclose(two.netting_sets["b"].ee, one.netting_sets["b"].ee, rtol=1e-12)
    assert not two.cube.values and not list(Path("two").glob(".*"))
    assert command("incremental two new.yaml --out change")[0] == 0
    change = jlsmc.Result.load("change").netting_sets["b"]
    np.testing.assert_allclose(change.ee, one.netting_sets["b"].ee, rtol=1e-9)


@pytest.mark.parametrize("options", ["--workers 2 --shard", "--workers 2 --dask x", "--dask nonsense://"])
def test_workers_that_cannot_be_had_are_refused(command, options):
    status, _, message = command(f"run job.yaml --out out {options}")
    assert status == 2 and message.startswith("--") and not Path("out").exists()
