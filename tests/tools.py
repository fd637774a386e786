"""Real tools that fill a cache from an origin on loopback. Each package holds three files of random text."""

import functools
import hashlib
import io
import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.builders import ROOT, require

DAY = 86400
COMMIT = "c" * 40


def texts(name):
    return [random.Random(f"{name}{number}").randbytes(30_000).hex() for number in range(3)]


def digest(*parts):
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


class Origin(ThreadingHTTPServer):
    """Serves a folder. A download whose path holds `stalls_on` waits until `resume` is set."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), functools.partial(_Handler, directory=folder))
        self.folder, self.url = Path(folder), f"http://127.0.0.1:{self.server_port}"
        self.downloads, self.stalls_on = [], None
        self.stalled, self.resume = threading.Event(), threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.resume.set()
        self.shutdown()
        self.server_close()


class _Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.downloads.append(self.path)
        if self.server.stalls_on and self.server.stalls_on in self.path:
            self.server.stalled.set()
            self.server.resume.wait()
        super().do_GET()

    def end_headers(self):
        if "/resolve/" in self.path:
            self.send_header("X-Repo-Commit", COMMIT)
            self.send_header("ETag", f'"{digest(self.path)}"')
        self.send_header("Cache-Control", "max-age=86400")
        super().end_headers()

    def log_message(self, *_):
        pass


class Tool:
    """`use` fails unless the tool gives all of the package: by a hit, or unless `offline` by fetching it."""

    program = None
    payload = "{}"  # a part of the path of a package's download
    is_busy_while_it_runs = False

    def __init__(self, cache, origin, scratch):
        self.cache, self.origin, self.www = Path(cache), origin, origin.folder
        self.scratch = Path(tempfile.mkdtemp(dir=scratch))
        self._published, self._aged = set(), set()
        self.cache.mkdir(parents=True, exist_ok=True)
        if self.program:
            self.program = require(
                shutil.which(self.program, path=f"{ROOT}/.tools/bin:{os.environ['PATH']}"), self.program
            )

    def publish(self, name):
        """Puts the package on the origin, if the tool fetches it from there."""

    def entry(self, name):
        return self.cache / name

    def use(self, name, *, offline=False):
        if name not in self._published:
            self._published.add(name)
            self.publish(name)
        with tempfile.TemporaryDirectory(dir=self.scratch) as work:
            assert digest(*self.read(name, Path(work), offline)) == digest(*texts(name))

    def fill(self, *names):
        """They are used in this order, a day apart, and the last two days ago."""
        for days, name in zip(range(len(names) + 1, 1, -1), names, strict=True):
            self.use(name)
            self.age(days)

    def age(self, days):
        """The files that have come or changed since the last time."""
        when = time.time() - days * DAY
        for path in self.cache.rglob("*"):
            found = path.lstat()
            if (path.is_symlink() or path.is_file()) and (path, found.st_mtime_ns) not in self._aged:
                os.utime(path, (when, when), follow_symlinks=False)
                self._aged.add((path, path.lstat().st_mtime_ns))

    def holding(self, *names):
        return [name for name in names if self.entry(name).exists()]

    def run(self, *command, cwd, **environment):
        given = os.environ | {"NO_PROXY": "127.0.0.1"} | {key: str(value) for key, value in environment.items()}
        done = subprocess.run(list(map(str, command)), cwd=cwd, env=given, capture_output=True, text=True)
        assert done.returncode == 0, f"{done.stdout[-2000:]}{done.stderr[-2000:]}"
        return done.stdout


class HuggingFace(Tool):
    """The last file of each repository is put among the shared blobs, by the library's own code for Xet files."""

    payload = "{}/resolve"
    script = """
import os, sys
from huggingface_hub import hf_hub_download
from huggingface_hub.utils._shared_blobs import publish_blob_to_shared_store
repository, hub, xet_hash = sys.argv[1], os.environ["HF_HUB_CACHE"], sys.argv[2]
paths = [hf_hub_download(repository, f"{number}.bin") for number in range(3)]
blob = os.path.normpath(os.path.join(os.path.dirname(paths[2]), os.readlink(paths[2])))
if not os.path.islink(blob):
    assert publish_blob_to_shared_store(blob_path=blob, xet_hash=xet_hash, cache_dir=hub, expected_size=60000)
print(*(open(path).read() for path in paths))
"""

    @staticmethod
    def repository(name):
        return name if "/" in name else f"org/{name}"

    def publish(self, name):
        for number, text in enumerate(texts(name)):
            put(self.www / self.repository(name) / f"resolve/main/{number}.bin", text)

    def entry(self, name):
        return self.cache / f"models--{self.repository(name).replace('/', '--')}"

    def listed(self):
        """The repositories that the library finds sound."""
        script = "import huggingface_hub as hub; print(*sorted(repo.repo_id for repo in hub.scan_cache_dir().repos))"
        return self.read("", self.scratch, True, script, "")

    def read(self, name, work, offline, script=None, *arguments):
        settings = {"HF_HUB_CACHE": self.cache, "HF_HOME": work, "HF_ENDPOINT": self.origin.url}
        settings |= {"HF_HUB_OFFLINE": int(offline), "HF_HUB_DISABLE_TELEMETRY": 1, "HF_HUB_DISABLE_XET": 1}
        arguments = arguments or (self.repository(name), digest(texts(name)[2]))
        return self.run(sys.executable, "-c", script or self.script, *arguments, cwd=work, **settings).split()


class Go(Tool):
    program = "go"
    payload = "{}/@v/v1.0.0.zip"

    def publish(self, name):
        module, versions = f"module example.test/{name}\ngo 1.21\n", self.www / f"example.test/{name}/@v"
        files = {"go.mod": module, "parts.go": f"package {name}\nvar Parts [3]string\n"}
        for number, text in enumerate(texts(name)):
            files[f"part{number}.go"] = f'package {name}\nfunc init() {{ Parts[{number}] = "{text}" }}\n'
        put(versions / "v1.0.0.mod", module)
        put(versions / "v1.0.0.info", '{"Version": "v1.0.0"}')
        put(versions / "v1.0.0.zip", zipped({f"example.test/{name}@v1.0.0/{file}": files[file] for file in files}))

    def entry(self, name):
        return self.cache / f"example.test/{name}@v1.0.0"

    def read(self, name, work, offline):
        put(work / "go.mod", f"module app\ngo 1.21\nrequire example.test/{name} v1.0.0\n")
        show = f"for _, part := range {name}.Parts {{ os.Stdout.WriteString(part) }}"
        put(work / "main.go", f'package main\nimport ("os"; "example.test/{name}")\nfunc main() {{ {show} }}\n')
        settings = {"GOMODCACHE": self.cache, "GOPROXY": "off" if offline else self.origin.url, "GOSUMDB": "off"}
        settings |= {"GOFLAGS": "-mod=mod -buildvcs=false", "GOTOOLCHAIN": "local", "CGO_ENABLED": 0}
        # Its index of a module's files would hide a missing one.
        return [self.run(self.program, "run", ".", cwd=work, GODEBUG="goindex=0", **settings)]


class Cargo(Tool):
    program = "cargo"
    payload = "crates/{}"
    is_busy_while_it_runs = True

    def publish(self, name):
        files = {f"src/{number}.txt": text for number, text in enumerate(texts(name))}
        parts = ", ".join(f'include_str!("{number}.txt")' for number in range(3))
        files["src/lib.rs"] = f"pub const ALL: &str = concat!({parts});"
        files["Cargo.toml"] = f'[package]\nname = "{name}"\nversion = "1.0.0"\n'
        with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
            for file, text in files.items():
                member = tarfile.TarInfo(f"{name}-1.0.0/{file}")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
        checksum = hashlib.sha256(buffer.getvalue()).hexdigest()
        put(self.www / f"crates/{name}/1.0.0/download", buffer.getvalue())
        put(self.www / "index/config.json", json.dumps({"dl": f"{self.origin.url}/crates"}))
        listed = {"name": name, "vers": "1.0.0", "deps": [], "cksum": checksum, "features": {}, "yanked": False}
        put(self.www / f"index/{name[:2]}/{name[2:4]}/{name}", json.dumps(listed))

    def entry(self, name):
        return next(self.cache.glob(f"registry/src/*/{name}-1.0.0"), self.cache / "absent")

    def read(self, name, work, offline):
        needs = f'[dependencies]\n{name} = {{ version = "1", registry = "own" }}\n'
        put(work / "Cargo.toml", f'[package]\nname = "app"\nversion = "1.0.0"\nedition = "2021"\n{needs}')
        put(work / "src/main.rs", f'fn main() {{ print!("{{}}", {name}::ALL) }}')
        settings = {"CARGO_HOME": self.cache, "CARGO_REGISTRIES_OWN_INDEX": f"sparse+{self.origin.url}/index/"}
        return [self.run(self.program, "run", "-q", *["--offline"] * offline, cwd=work, **settings)]


class Uv(Tool):
    program = "uv"
    payload = "{}-1.0-py3"
    is_busy_while_it_runs = True
    common = None  # the text of a further file, which all packages then have

    def wheel(self, name):
        return self.www / f"simple/{name}/{name}-1.0-py3-none-any.whl"

    def publish(self, name):
        files, info = {f"{name}/{number}.txt": text for number, text in enumerate(texts(name))}, f"{name}-1.0.dist-info"
        files |= {f"{name}/common.py": self.common} if self.common else {}
        files[f"{info}/METADATA"] = f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n"
        files[f"{info}/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        files[f"{info}/RECORD"] = "".join(f"{file},,\n" for file in [*files, f"{info}/RECORD"])
        put(self.wheel(name), zipped(files))

    def entry(self, name):
        return next(self.cache.glob(f"archive-v0/[!.]*/{name}"), self.cache / "absent/absent").parent

    def requirement(self, name):
        return name

    def read(self, name, work, offline):
        options = ["--no-config", "--python", sys.executable, "--link-mode=hardlink", "--target", work]
        options += ["--default-index", f"{self.origin.url}/simple", *["--offline"] * offline]
        self.run(self.program, "pip", "install", *options, self.requirement(name), cwd=work, UV_CACHE_DIR=self.cache)
        return [file.read_text() for file in sorted(work.glob(f"{name}/*.txt"))]


class UvWithLocalWheels(Uv):
    """Here uv fails if it finds a pointer without its archive."""

    payload = None

    def requirement(self, name):
        return self.wheel(name)


class Git(Tool):
    program = "git"
    payload = "{}.git/objects"

    def git(self, *arguments, cwd):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.test", "-c", "safe.directory=*"]
        return self.run(self.program, *identity, *arguments, cwd=cwd)

    def publish(self, name):
        for number, text in enumerate(texts(name)):
            put(self.scratch / name / f"{number}.txt", text)
        for command in ("init -q --template=", "add .", "commit -qm all", f"clone -q --bare . {self.www}/{name}.git"):
            self.git(*command.split(), cwd=self.scratch / name)
        self.git("update-server-info", cwd=self.www / f"{name}.git")

    def entry(self, name):
        return self.cache / f"{name}.git"

    def read(self, name, work, offline):
        if not (offline or self.entry(name).exists()):
            self.git("clone", "-q", "--template=", "--mirror", f"{self.origin.url}/{name}.git", cwd=self.cache)
        self.git("clone", "-q", "--no-local", self.entry(name), ".", cwd=work)
        return [file.read_text() for file in sorted(work.glob("*.txt"))]


class Zarr3(Tool):
    """A job that finds no array computes it."""

    payload = None
    format = 3

    def entry(self, name):
        return self.cache / f"{name}.zarr"

    def read(self, name, work, offline):
        import numpy
        import zarr

        if not (offline or self.entry(name).exists()):
            rows = numpy.array([list(text.encode()) for text in texts(name)], dtype="u1")
            group = zarr.create_group(self.entry(name), zarr_format=self.format)
            group.create_array("rows", data=rows, chunks=(1, rows.shape[1]), compressors=None)
        return [bytes(row).decode() for row in zarr.open_group(self.entry(name), mode="r")["rows"][:]]


class Zarr2(Zarr3):
    format = 2


class Maven(Tool):
    """A build extension is resolved by Maven's core, so no plugin has to be fetched."""

    program = "mvn"
    payload = "{}-1.0.jar"

    def _publish(self, group, name, version, files):
        stem = self.www / f"maven/{group.replace('.', '/')}/{name}/{version}/{name}-{version}"
        put(Path(f"{stem}.pom"), self._project(group, name, version))
        put(Path(f"{stem}.jar"), zipped(files))

    @staticmethod
    def _project(group, name, version, more=""):
        identity = f"<groupId>{group}</groupId><artifactId>{name}</artifactId><version>{version}</version>"
        return f"<project><modelVersion>4.0.0</modelVersion>{identity}{more}</project>"

    def publish(self, name):
        self._publish("test.example", name, "1.0", {f"{number}.txt": text for number, text in enumerate(texts(name))})
        self._publish("org.codehaus.plexus", "plexus-utils", "1.1", {"empty": ""})  # which Maven 3.8 adds to each

    def entry(self, name):
        return self.cache / f"test/example/{name}/1.0"

    def read(self, name, work, offline):
        extension = f"<groupId>test.example</groupId><artifactId>{name}</artifactId><version>1.0</version>"
        build = f"<build><extensions><extension>{extension}</extension></extensions></build>"
        put(work / "pom.xml", self._project("test.example", "app", "1.0", build))
        mirror = f"<id>own</id><mirrorOf>*</mirrorOf><url>{self.origin.url}/maven</url>"
        put(work / "settings.xml", f"<settings><mirrors><mirror>{mirror}</mirror></mirrors></settings>")
        options = ["-q", "-B", "-s", "settings.xml", "-gs", "settings.xml", f"-Dmaven.repo.local={self.cache}"]
        self.run(self.program, *options, *["-o"] * offline, "validate", cwd=work, MAVEN_OPTS="-XX:TieredStopAtLevel=1")
        with zipfile.ZipFile(self.entry(name) / f"{name}-1.0.jar") as jar:
            return [jar.read(file).decode() for file in jar.namelist()]


class Venv(Tool):
    payload = None

    def read(self, name, work, offline):
        if not (offline or self.entry(name).exists()):
            self.run(sys.executable, "-m", "venv", "--without-pip", self.entry(name), cwd=work)
            (packages,) = self.entry(name).glob("lib/*/site-packages")
            for number, text in enumerate(texts(name)):
                put(packages / f"part{number}.py", f"print('{text}')")
        return self.run(self.entry(name) / "bin/python", "-Bc", "import part0, part1, part2", cwd=work).split()


class Ollama(Tool):
    """Pulls and loads as Ollama's source does: blobs that are there are kept, and the manifest comes last."""

    payload = None
    licence = "the same for every model"

    def entry(self, name):
        namespace, _, model = name.rpartition("/")
        return self.cache / f"manifests/registry.ollama.ai/{namespace or 'library'}/{model}/latest"

    def blob(self, text):
        return self.cache / f"blobs/sha256-{digest(text)}"

    def pull(self, name, *layers):
        config = json.dumps({"model_format": "gguf", "name": name})
        for text in (config, *layers):
            if not self.blob(text).exists():
                put(self.blob(text), text)
        config, *layers = ({"digest": f"sha256:{digest(text)}", "size": len(text)} for text in (config, *layers))
        put(self.entry(name), json.dumps({"schemaVersion": 2, "config": config, "layers": layers}))

    def load(self, name):
        manifest = json.loads(self.entry(name).read_text())
        digests = [layer["digest"].replace(":", "-") for layer in (manifest["config"], *manifest["layers"])]
        return [(self.cache / "blobs" / each).read_text() for each in digests][1:]

    def read(self, name, work, offline):
        if not (offline or self.entry(name).exists()):
            self.pull(name, *texts(name), self.licence)
        return self.load(name)[:-1]


class _Built(Tool):
    """A folder that is laid out as its tool's source or specification says. Its marks are written last."""

    payload = None

    def read(self, name, work, offline):
        paths = [self.entry(name) / self.place.format(digest(text)) for text in texts(name)]
        if not (offline or self.entry(name).exists()):
            for path, text in zip(paths, texts(name), strict=True):
                put(path, text)
            for mark in self.marks:
                put(self.entry(name) / mark, "{}")
        return [path.read_text() for path in paths]


class Oci(_Built):
    place, marks = "blobs/sha256/{}", ("index.json", "oci-layout")


class CondaEnvironment(_Built):
    place, marks = "lib/{}.so", ("conda-meta/history", "conda-meta/package-1.0-0.json")


class CondaPackage(_Built):
    place, marks = "lib/{}.so", ("info/index.json", "info/paths.json", "info/repodata_record.json")


TOOLS = [HuggingFace, Go, Cargo, Uv, UvWithLocalWheels, Git, Zarr2, Zarr3, Maven, Venv]
TOOLS += [Ollama, Oci, CondaEnvironment, CondaPackage]
