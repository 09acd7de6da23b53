import subprocess
import sys
import textwrap
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import pyxspde as xs
from pyxspde.results import atomic, hdf5, storage
from pyxspde.results.output import ARRAYS, Failure, Stage
from pyxspde.results.provenance import recording_source


@pytest.fixture
def result(make_result, make_output):
    values = np.random.default_rng(0).normal(size=(5, 2, 3, 4))
    arrays = dict(zip(ARRAYS, values, strict=True))
    record = {"notes": ("a note",), "failures": (Failure(stage=0, paths=2, time=0.5),)}
    with recording_source("problem = 'é'\n"):
        return make_result(
            *(make_output(**arrays, label=f"⟨ψ/{n}⟩\0", cutoff=0.25) for n in range(12)),
            record=record | {"work": 10**20, "partial": True},
            seed=7,
            method="MP",
            deriv=lambda a, w, p: a,
            params={"table": np.arange(50) * 1j},
        )


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


def test_a_result_survives_saving(result, path):
    loaded = xs.load(path)
    assert str(loaded) == str(result)
    assert loaded.errors == result.errors
    for name in ("work", "notes", "failures", "partial", "versions"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.source == "problem = 'é'\n"
    for old, new in zip(result.outputs, loaded.outputs, strict=True):
        assert (new.label, new.index, new.cutoff) == (old.label, old.index, 0.25)
        assert list(new.axes) == ["t", "x"]
        for name in ARRAYS:
            np.testing.assert_array_equal(getattr(new, name), getattr(old, name))
    assert "(a, w, p) at test_storage.py" in loaded.stages[0].parameters["deriv"]
    assert storage.load_checkpoint(path) is None


def test_xarray_opens_every_group(result, path):
    xarray = pytest.importorskip("xarray")
    with xarray.open_datatree(path, engine="h5netcdf", phony_dims=None) as tree:
        assert (tree.attrs["seed"], tree.attrs["method"]) == (7, "MP")
        mean = tree["outputs/3"]["mean"]
        assert mean.dims == ("line", "t", "x")
        np.testing.assert_array_equal(mean.sel(t=0.5), result.outputs[3].mean[:, 1])


arrays = hnp.arrays(
    st.sampled_from([bool, "i4", "u8", "f4", float, complex]),
    hnp.array_shapes(min_dims=0, min_side=0, max_side=5),
)
leaves = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.complex_numbers(), st.text(), arrays
)
keys = st.one_of(st.text(max_size=3), st.just("$float"), st.tuples(st.integers(), st.integers()))
trees = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(keys, inner),
    max_leaves=8,
)


@given(tree=trees)
def test_nested_values_keep_their_types_and_bits(make_result, make_output, tmp_path, tree):
    storage.save(make_result(make_output([[1.0]])), tmp_path / "a.h5", {"tree": tree})
    with np.printoptions(floatmode="unique"):
        assert repr(storage.load_checkpoint(tmp_path / "a.h5")) == repr({"tree": tree})


def test_odd_constants_are_described_rather_than_lost(make_result, make_output, tmp_path):
    loop = []
    loop.append(loop)
    params = {"loop": loop, "object": object(), "axes": range(1, 9, 2), "f": np.sin}
    make_result(make_output([[1.0]]), params=params).save(tmp_path / "a.h5")
    loaded = xs.load(tmp_path / "a.h5").stages[0].parameters["params"]
    assert loaded["axes"] == range(1, 9, 2)
    assert (loaded["object"], loaded["f"]) == ("object object", "function sin")
    assert isinstance(loaded["loop"][0], str)


def test_raw_paths_are_copied_in_blocks_and_read_lazily(
    make_result, make_output, tmp_path, monkeypatch
):
    monkeypatch.setattr(hdf5, "BLOCK_BYTES", 100_000)
    raw = np.memmap(tmp_path / "raw", complex, "w+", shape=(2, 7, 20_011))
    raw[...] = np.arange(raw.size).reshape(raw.shape) * 1j
    stage = Stage(parameters={}, raw=((raw, np.ones((1, 7, 3))),))
    path = tmp_path / "a.h5"
    make_result(make_output([[1.0]]), record={"stages": [stage]}).save(path)
    tracemalloc.start()
    loaded = xs.load(path)
    # Windows cannot replace the file from which the paths are being read.
    path = tmp_path / "b.h5" if sys.platform == "win32" else path
    loaded.save(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < raw.nbytes / 4
    for copy in (loaded, xs.load(path)):
        large, small = copy.stages[0].raw[0]
        np.testing.assert_array_equal(large, raw)
        assert isinstance(small, np.ndarray)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_full_disk_leaves_the_old_file_whole(path):
    before = path.read_bytes()
    script = """
        import resource, sys
        import pyxspde as xs
        result = xs.load(sys.argv[1])
        for limit in (0, 3000, 30000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            try:
                result.save(sys.argv[1])
            except xs.RunError as error:
                print(error)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), str(path)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout.count("unchanged"), done.stderr) == (3, "")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and POSIX permissions")
def test_saving_keeps_links_and_permissions(result, path):
    path.chmod(0o640)
    link = path.with_name("link.h5")
    link.symlink_to(path)
    result.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640


def test_only_a_file_s_own_leftovers_are_removed(path):
    ours, other = (path.with_name(f".{name}.0123abcd.tmp") for name in ("run.h5", "run.h5.x"))
    ours.touch()
    other.touch()
    atomic.remove_leftovers(path)
    assert (ours.exists(), other.exists()) == (False, True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("none/a.h5", "does not exist"), (".", "directory"), ("x" * 300, "too long")],
)
def test_unwritable_paths_are_named(result, tmp_path, name, cause):
    with pytest.raises(xs.InputError, match=cause):
        result.save(tmp_path / name)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: h5py.File(path, "w").close(), "not a pyxspde result"),
    ],
)
def test_unusable_files_are_named(path, spoil, cause):
    spoil(path)
    for read in (xs.load, storage.load_checkpoint):
        with pytest.raises(xs.InputError, match=cause):
            read(path)


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(xs.InputError, match="format version 2"):
        xs.load(path)


def test_a_changed_number_is_detected(result, path):
    content = bytearray(path.read_bytes())
    content[content.index(result.outputs[0].mean.tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(xs.InputError, match="damaged"):
        xs.load(path)


def test_a_file_can_name_only_our_own_records(path):
    with h5py.File(path, "r+") as file:
        file["plan/json"] = '{"$record": ["print", {}]}'
    with pytest.raises(xs.InputError, match="damaged"):
        xs.load(path)
