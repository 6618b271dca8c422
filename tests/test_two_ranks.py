from support import run_python


def test_marked_tests_pass_on_two_ranks():
    # Under mpi4py's runner, a rank that fails takes the other down instead of leaving it waiting.
    arguments = (
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-n",
        "0",
        "-m",
        "two_ranks",
        "-xq",
        "--color=no",
        "-p",
        "no:cacheprovider",
    )
    run = run_python(*arguments, ranks=2, timeout=1500)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]
    assert run.stdout.count(" passed") == 2
