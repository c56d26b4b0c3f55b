import resource

import jax
import pytest
from support import asian, call, equity_job

import jlsmc
from jlsmc._validation import memory

MIB = 2**20


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 300 * MIB}),
        ("0::/pod/job", {"pod/job/memory.max": "max", "pod/memory.max": 300 * MIB}),
        ("3:cpu:/\n2:memory:/job", {"memory/job/memory.limit_in_bytes": 300 * MIB}),
        ("2:cpu,memory:/docker/unseen", {"memory/memory.limit_in_bytes": 300 * MIB}),
    ],
)
def test_a_containers_limit_counts(tmp_path, groups, files):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    assert memory.host_memory(tmp_path) > 300 * MIB
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.host_memory(tmp_path) == 300 * MIB


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("scenarios.count", {"count": 10**6}),
        ("valuation.fit_scenarios", {"valuation": jlsmc.LSMC(basis=jlsmc.Spline(), fit_scenarios=2**18)}),
        ("valuation.inner_paths", {"valuation": jlsmc.Nested(), "fixings": {"end": 1, "count": 1000}}),
    ],
)
def test_a_refusal_names_the_key(monkeypatch, key, options):
    options = dict(options)
    job = equity_job(asian(fixings=options.pop("fixings", [0.5, 1])), **options)
    assert not jlsmc.check(job)
    monkeypatch.setattr(memory, "host_memory", lambda: 300 * MIB)
    with pytest.raises(jlsmc.JobError, match=f"^{key}: the run would need about .* limit of 0.3 GiB"):
        jlsmc.check(job)


@pytest.mark.parametrize(("kind", "used"), [(resource.RLIMIT_AS, 900), (resource.RLIMIT_DATA, 500)])
def test_what_is_left_of_a_ulimit_counts(tmp_path, monkeypatch, kind, used):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/statm").write_text("900 1 1 1 0 500 0\n")
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: (300 * MIB if asked == kind else resource.RLIM_INFINITY,) * 2
    )
    assert memory.host_memory(tmp_path) == 300 * MIB - used * resource.getpagesize()


def failing(error):
    def progress(*_):
        raise error

    return jlsmc.run(equity_job(call(), count=10**5), progress=progress)


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: allocating 32 bytes\nand more")]
)
def test_running_out_gives_one_line_with_the_key(error):
    with pytest.raises(jlsmc.JobError, match=r"^scenarios\.count: the run ran out of memory; [^\n]*$"):
        failing(error)


def test_other_failures_pass_through():
    with pytest.raises(RuntimeError, match="another"):
        failing(RuntimeError("another"))
