"""The wheel, and the installer with stand-ins for everything that would compile or download."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INSTALLED_AS = {"shapeopt": "shapeopt", "cases": "shapeopt/cases", "meshes": "shapeopt/meshes"}
PINS = dict(line.split("==") for line in (ROOT / "stack/versions.txt").read_text().split())
REQUIREMENTS = (ROOT / "stack/requirements.txt").read_text().split()
SLEPC = ["slepc", "slepc4py"]


def call(*command, env=None, cwd=None, status=0):
    done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the tree, with a subpackage that nothing lists."""
    copy = tmp_path_factory.mktemp("source")
    for folder in INSTALLED_AS:
        litter = shutil.ignore_patterns("__pycache__", ".*", "out", "*.msh")
        shutil.copytree(ROOT / folder, copy / folder, ignore=litter)
    for file in [ROOT / "pyproject.toml", *ROOT.glob("README.md")]:
        shutil.copy(file, copy)
    for name in ("__init__.py", "page.html", "assets/page.js", "assets/page.css"):
        path = copy / "shapeopt/output/unlisted" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return copy


@pytest.fixture(scope="module")
def wheel(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def test_the_wheel_holds_every_module_case_and_recipe(source, wheel):
    expected = {
        f"{installed}/{path.relative_to(source / folder)}"
        for folder, installed in INSTALLED_AS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and path.suffix != ".pyc"
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_holds_what_type_checkers_and_the_imports_read(wheel):
    needed = {"shapeopt/py.typed", "shapeopt/__init__.pyi", "shapeopt/models/__init__.pyi"}
    with zipfile.ZipFile(wheel) as archive:
        assert needed <= set(archive.namelist())


def test_the_installed_command_runs_a_case_from_elsewhere(wheel, tmp_path):
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    elsewhere = {"env": os.environ | {"PYTHONPATH": str(site)}, "cwd": tmp_path}
    listing = call(site / "bin/shapeopt", "cases", **elsewhere).stdout
    assert "bernoulli" in listing and str(site / "shapeopt/cases") in listing
    call(site / "bin/shapeopt", "run", "bernoulli", "--quick", **elsewhere)
    assert (tmp_path / "out/bernoulli/summary.json").is_file()


class Machine:
    """A cache and a PATH of its own, on which stand-ins note their calls."""

    def __init__(self, folder):
        self.folder, self.cache, self._calls = folder, folder / "cache", folder / "calls"
        self.env = {"PATH": f"{folder}/bin:/usr/bin:/bin", "SHAPEOPT_CACHE": str(self.cache)}
        self._calls.touch()
        self.stand_in("dpkg-query", 'case "$*" in *absent) exit 1;; esac; echo installed')
        self.stand_in("sudo", 'exec "$@"')
        for name in ("apt-get", "dpkg", "gcc"):
            self.stand_in(name)

    def stand_in(self, name, script="", folder=None):
        path = (folder or self.folder) / "bin" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f'#!/bin/sh\necho "{name} $*" >>"{self._calls}"\n{script}\n')
        path.chmod(0o755)

    def calls(self, word):
        return [line for line in self._calls.read_text().splitlines() if word in line]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize(
    ("user", "packages", "installs", "sudo"),
    [(1000, [], False, False), (1000, ["absent"], True, True), (0, ["absent"], True, False)],
)
def test_sudo_is_used_only_if_it_must_be(machine, user, packages, installs, sudo):
    machine.stand_in("id", f"echo {user}")
    said = call(ROOT / "stack/apt-install.sh", "present", *packages, env=machine.env).stderr
    assert bool(machine.calls("sudo")) == sudo
    assert bool(machine.calls("--no-install-recommends absent")) == installs
    assert ("installing system packages: absent\n" in said) == installs


def begun_stack(machine, script=""):
    """A stack past its first step, whose Python only runs `script`."""
    stack = machine.folder / "stack"
    machine.stand_in("python", script, stack)
    (stack / "stamps").mkdir(exist_ok=True)
    (stack / "stamps/build_tools").write_text("done")
    return stack


def compiled(machine):
    return [line.split()[-1].partition("==")[0] for line in machine.calls("--force-reinstall")]


def test_the_installer_goes_on_from_the_step_that_failed(machine):
    stack = begun_stack(machine, 'case "$*" in *h5py) echo no room; exit 1;; esac')
    assert "no room" in call(ROOT / "stack/install.sh", stack, env=machine.env, status=1).stderr
    call(ROOT / "stack/install.sh", begun_stack(machine), env=machine.env)
    assert compiled(machine) == ["petsc", "petsc4py", "h5py", "h5py", "firedrake", *SLEPC]

    calls = machine.calls("")
    assert call(ROOT / "stack/install.sh", stack, env=machine.env).stderr == ""
    assert machine.calls("") == calls


def test_new_pins_compile_nothing(machine):
    installer = shutil.copytree(ROOT / "stack", machine.folder / "installer")
    stack = begun_stack(machine)
    call(installer / "install.sh", stack, env=machine.env)
    with (installer / "versions.txt").open("a") as pins:
        pins.write("another==1.0\n")
    call(installer / "install.sh", stack, env=machine.env)
    assert len(compiled(machine)) == 6 and len(machine.calls("--requirement")) == 2


def test_slepc_is_added_to_a_stack_that_was_built_without_it(machine):
    stack = begun_stack(machine)
    call(ROOT / "stack/install.sh", stack, env=machine.env)
    for name in SLEPC:
        (stack / "stamps" / name).unlink()
    assert "up to date" in call(ROOT / "stack/install.sh", stack, env=machine.env).stderr
    assert compiled(machine)[6:] == SLEPC and len(machine.calls("--requirement")) == 1


def test_an_interrupted_step_is_ended_and_then_done_again(machine):
    os.mkfifo(compiling := machine.folder / "compiling")
    stack = begun_stack(machine, f'case "$*" in *petsc4py) sleep 600 >"{compiling}";; esac')
    with (
        subprocess.Popen(
            [ROOT / "stack/install.sh", stack], env=machine.env, stderr=subprocess.PIPE, text=True
        ) as installer,
        # Opening waits until the step begins, and reading until its last process has ended.
        compiling.open() as step,
    ):
        installer.send_signal(signal.SIGTERM)
        assert step.read() == ""
        assert "interrupted" in installer.stderr.read()
    with (stack / "lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
    call(ROOT / "stack/install.sh", begun_stack(machine), env=machine.env)
    assert compiled(machine) == ["petsc", "petsc4py", "petsc4py", "h5py", "firedrake", *SLEPC]


def activate(machine, firedrake=PINS["firedrake"], lacking=(), pip=""):
    """An environment that claims to have Firedrake, and a checkout whose build only says so."""
    active = machine.folder / "active"
    call(sys.executable, "-m", "venv", "--without-pip", active)
    packages = next(active.glob("lib/python*/site-packages"))
    for name in set(REQUIREMENTS) - set(lacking):
        version = firedrake if name == "firedrake" else PINS[name]
        (info := packages / f"{name.replace('-', '_')}-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    (packages / "gmsh.py").touch()
    (packages / "pip.py").write_text(f"import sys\nprint('pip', sys.prefix, *sys.argv[1:])\n{pip}")
    machine.env["PATH"] = f"{active}/bin:{machine.env['PATH']}"

    stack = shutil.copytree(ROOT / "stack", machine.folder / "checkout/stack")
    (stack / "install.sh").write_text("#!/bin/sh\necho building >&2\nexit 7\n")
    run = shutil.copy(ROOT / "run", stack.parent)
    return active, [run, "python", "-c", "import gmsh, sys; print(sys.prefix)"]


def test_a_complete_active_firedrake_is_used_as_it_is(machine):
    active, command = activate(machine)
    assert call(*command, env=machine.env).stdout == f"{active}\n"
    assert not machine.cache.exists()


def test_help_builds_nothing(machine):
    _, (run, *_) = activate(machine, firedrake="2025.4.2")
    done = call(run, "--help", env=machine.env)
    assert done.stdout.startswith("usage: ./run") and done.stderr == ""


def test_an_unknown_command_gets_the_usage(machine):
    _, (run, *_) = activate(machine)
    said = call(run, "bernoulli", env=machine.env, status=127).stderr
    assert "no command 'bernoulli'" in said and "usage: ./run" in said


def test_what_the_active_firedrake_lacks_is_added_once_in_the_cache(machine):
    _, command = activate(machine, lacking=["rich"])
    first, second = (call(*command, env=machine.env) for _ in range(2))
    (layer,) = machine.cache.iterdir()
    assert first.stdout == second.stdout == f"{layer}\n"
    assert f"pip {layer} install --quiet rich=={PINS['rich']}\n" in first.stderr
    assert second.stderr == ""


def test_a_failure_to_add_starts_no_build(machine):
    _, command = activate(machine, lacking=["rich"], pip="sys.exit('no network')")
    said = call(*command, env=machine.env, status=1).stderr
    assert "no network" in said and "building" not in said


def test_an_old_firedrake_is_passed_over(machine):
    _, command = activate(machine, firedrake="2025.4.2")
    said = call(*command, env=machine.env, status=7).stderr
    assert "2025.4.2 is not used" in said and "building" in said


TOOLS = ["build", "hypothesis", "mypy", "pytest", "pytest-xdist", "ruff", "vtk"]
TOOLS += ["import-linter", "mkdocs", "mkdocstrings-python"]


def script_in(machine):
    (script := machine.folder / "script.py").write_text("import sys; print(sys.prefix)")
    return script


def test_a_script_needs_no_network_no_tools_and_no_sha256sum(machine):
    active, (run, *_) = activate(machine, lacking=TOOLS, pip="sys.exit('no network')")
    (few := machine.folder / "few").mkdir()
    for name in ("bash", "dirname", "readlink"):
        (few / name).symlink_to(shutil.which(name))
    done = call(run, script_in(machine), "build", env=machine.env | {"PATH": f"{active}/bin:{few}"})
    assert (done.stdout, done.stderr) == (f"{active}\n", "") and not machine.cache.exists()
    said = call(run, "a.py", env=machine.env | {"PATH": str(few)}, status=1).stderr
    assert "no suitable Firedrake is active" in said


def test_the_tools_are_added_when_one_is_called(machine):
    _, (run, *_) = activate(machine, lacking=["ruff"])
    assert "ruff==" in call(run, "ruff", env=machine.env, status=127).stderr


def test_a_script_goes_on_without_what_cannot_be_added(machine):
    offline = "import os\nif 'ONLINE' not in os.environ: sys.exit('no network')"
    active, (run, *_) = activate(machine, lacking=["mmgpy"], pip=offline)
    first, second = (call(run, script_in(machine), env=machine.env) for _ in range(2))
    assert first.stdout == second.stdout == f"{active}\n"
    assert "no network" in first.stderr and "no network" not in second.stderr
    assert "without mmgpy" in second.stderr
    call(run, "python", "-V", env=machine.env | {"ONLINE": "1"})
    third = call(run, script_in(machine), env=machine.env)
    assert (third.stdout, third.stderr) == (f"{next(machine.cache.iterdir())}\n", "")


def test_a_package_below_its_bound_is_named(machine):
    active, command = activate(machine)
    shutil.copy(ROOT / "pyproject.toml", machine.folder / "checkout")
    assert call(*command, env=machine.env).stderr == ""
    next(active.rglob("meshio-*/METADATA")).write_text("Name: meshio\nVersion: 5.3.4\n")
    assert "meshio 5.3.4 may fail" in call(*command, env=machine.env).stderr


def test_the_images_python_ignores_the_hosts_petsc(tmp_path):
    assert '"$python" /opt/shapeopt/stack/own_petsc.py' in (ROOT / "docker/Dockerfile").read_text()
    stack, image = tmp_path / "stack/bin/python", tmp_path / "image/bin/python"
    call(sys.executable, ROOT / "stack/layer.py", tmp_path / "stack")
    call(stack, ROOT / "stack/layer.py", tmp_path / "image")
    call(stack, ROOT / "stack/own_petsc.py")
    host = os.environ | {"PETSC_DIR": str(tmp_path), "PETSC_ARCH": "arch-host"}
    host["SLEPC_DIR"] = str(tmp_path)
    script = "import firedrake as fd, slepc4py.SLEPc; print(fd.UnitSquareMesh(1, 1).num_cells())"
    done = call(image, "-c", script, env=host)
    assert done.stdout == "2\n" and "PETSC_" not in done.stderr
