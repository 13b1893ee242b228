import json
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import PLANTS, plant
from torchlqr.control.sampling import looks_continuous
from torchlqr.readers import archives
from torchlqr.readers.plants import KEYS, load_plant

MATRICES = {"A": [[1, 2], [0, 1]], "B": [[0], [1]], "Q": [[3, 0], [0, 3]], "R": [[0.001]]}
YAML = "A: [[1, 2], [0, 1]]\nB: [[0], [1]]\nQ: [[3, 0], [0, 3]]\nR: 0.001\n"


def load(name, content=None, **given):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_plant(Path(name), dict.fromkeys(KEYS) | given)


def assert_is_the_plant(loaded):
    for key, expected in MATRICES.items():
        assert getattr(loaded, key).tolist() == expected


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.yaml", YAML),
        ("p.YML", YAML.replace("\n", "\r\n").encode("utf-8-sig")),
        ("p.yaml", YAML.encode("utf-16")),
        ("p.yaml", YAML.encode("utf-16-be")),
        ("p.yaml", ("# Länge\n" + YAML).encode("cp1252")),
        ("p.yaml", "a: [1 2; 0 1]\nb: [0; 1]\nq: 3\nr: 1e-3\nn: 2\n"),
        ("p.yaml", "A: [1, 2; 0, 1]\nB: [0 1]\nQ: [3, 3]\nR: '1E-3'\nN:\nK0: null\n"),
        ("p.yaml", "A: [1 2;\n    0 1]\nB: [0, 1]\nQ: 3\nR: .001\n"),
        ("p.yaml", "A: |\n  1 2\n  0 1\nB:\n- 0\n- 1\nQ: [&q 3, *q]\nR: 0.001\n"),
        ("p.yaml", "sys:\n\tA: [[1, 2], [0, 1]]\n\tB: [0, 1]\nweights: {Q: 3, R: 0.001}\n"),
        ("p.yaml", "A: [1 2\n    0 1]\nB: [0\n 1]\nQ: [3,\n  3]\nR: .001\n"),
        ("p.yaml", "A: [1, 2 % top\n    0, 1];\nB: [0 1]';  # b\nQ: [3 ...\n 3];\nR: .001;\n"),
        ("p.yaml", "A: [\n  1 0\n\n  2 1\n].' ;\nB: [0, 1]'\nQ: [3 0; 0\n  3]\nR: .001\n"),
        ("p.yaml", "A: [[1. 2.]\n [0. 1.]]\nB: [[0], [1]];\nQ:\n  [3 0;\n  0 3;];\nR: [1e-3];"),
        ("p.json", json.dumps(MATRICES, indent="\t").encode("utf-16")),
        ("p.json", json.dumps({"plant": MATRICES, "note": None})),
        ("p.json", '{"A": "[1 2; 0 1]", // MATLAB\n "B": [0, 1], "Q": 3, "R": 1e-3,}'),
    ],
)
def test_text_files_as_people_save_them(name, content):
    assert_is_the_plant(load(name, content))


def test_npz_and_mat_files():
    odd = {
        "a": np.uint8(MATRICES["A"]),
        "b": scipy.sparse.csc_array(MATRICES["B"]),
        "Q": 3,
        "R": 1e-3,
    }
    np.savez_compressed("p.npz", **MATRICES, extra=np.array([{}]))
    scipy.io.savemat("odd.mat", odd | {"N": np.zeros((0, 0)), "title": "x"}, do_compression=True)
    scipy.io.savemat("struct.mat", {"model": {"sys": MATRICES}})
    scipy.io.savemat("old.mat", MATRICES, format="4")
    for name in ("p.npz", "odd.mat", "struct.mat", "old.mat"):
        assert_is_the_plant(load(name))


def test_mat_7_3_files_are_column_major_and_follow_no_outside_link():
    with h5py.File("p.mat", "w", userblock_size=512) as file:
        file["sys/A"] = np.transpose(MATRICES["A"])
        file["Q"], file["R"] = [[3.0]], [[1e-3]]
        sparse = file.create_group("sys/B")
        sparse.attrs["MATLAB_sparse"] = 2
        sparse.update({"data": [1.0], "ir": np.uint64([1]), "jc": np.uint64([0, 1])})
        file["N"] = h5py.ExternalLink("other.mat", "N")
        file["model"] = np.uint32([1, 2])
        file["model"].attrs["MATLAB_object_decode"] = 3
    with h5py.File("other.mat", "w") as file:
        file["N"] = [[0.01, 0.01]]
    assert_is_the_plant(load("p.mat"))
    assert not load("p.mat").N.any()
    with pytest.raises(ValueError, match="ssdata"):
        load("p.mat", A="model")


@pytest.mark.parametrize(
    "damage",
    [
        {},
        {"ir": [0, 0, 2]},
        {"ir": [0, -1, 1]},
        {"ir": [0, 1, 1]},
        {"ir": [0, 0.5, 1]},
        {"ir": [0, 0]},
        {"jc": [0, 1, 2]},
        {"jc": [0, 4, 3]},
        {"jc": [1, 1, 3]},
        {"jc": [0, 3]},
        {"data": [1.0, 2.0]},
    ],
    ids=str,
)
def test_a_damaged_sparse_matrix_is_refused(damage):
    with h5py.File("p.mat", "w", userblock_size=512) as file:
        file["B"] = [[0.0, 1.0]]
        file.create_group("A").attrs["MATLAB_sparse"] = 2
        file["A"].update({"data": [1.0, 2.0, 1.0], "ir": [0, 0, 1], "jc": [0, 1, 3]} | damage)
    if damage:
        with pytest.raises(ValueError, match=r"A in p\.mat is a damaged sparse matrix"):
            load("p.mat")
    else:
        assert load("p.mat").A.tolist() == MATRICES["A"]


@pytest.mark.parametrize(
    ("version", "rows", "damaged"),
    [
        ("5", np.int32([0, 0, 1]), np.int32([0, 0, 2])),
        ("5", np.int32([0, 0, 1]), np.int32([0, 0, 0])),
        ("4", np.float64([1, 1, 2]), np.float64([1, 1, 1])),
    ],
)
def test_a_wrong_index_in_an_older_sparse_matrix_is_refused(version, rows, damaged):
    A = scipy.sparse.csc_array(np.float64(MATRICES["A"]))
    scipy.io.savemat("p.mat", MATRICES | {"A": A}, format=version)
    assert_is_the_plant(load("p.mat"))
    before, _, after = Path("p.mat").read_bytes().partition(rows.tobytes())
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        load("p.mat", before + damaged.tobytes() + after)


def test_picking_variables_and_values(caplog):
    scipy.io.savemat("p.mat", {"A": MATRICES["A"], "B1": [1, 1], "B2": [0, 1], "R": np.eye(2)})
    with pytest.raises(ValueError, match=r"no variable B\. .*B1 \(1x2\), B2 .*plant\.B=NAME"):
        load("p.mat")
    with pytest.raises(ValueError, match=r"R has shape 2x2.*The file holds.*plant\.R=1"):
        load("p.mat", B="B2")
    with pytest.raises(ValueError, match="no variable B3"):
        load("p.mat", B="B3")
    assert_is_the_plant(load("p.mat", B="B2", Q=3, R="1e-3"))
    assert "Not used from p.mat: B1 (1x2), R (2x2)" in caplog.text
    assert load("p.mat", B="B2", R=1).Q.tolist() == [[1, 0], [0, 1]]
    assert "No Q was given: using the identity" in caplog.text


def test_two_plants_in_one_file_need_a_choice():
    content = json.dumps({"slow": MATRICES, "fast": {"A": 0.5, "B": 1, "dt": 0.1}})
    with pytest.raises(ValueError, match=r"several candidates for A: slow\.A, fast\.A"):
        load("p.json", content)
    assert_is_the_plant(load("p.json", A="slow.A"))


def test_a_plant_that_looks_continuous_gets_a_warning(caplog):
    load("p.yaml", "A: [0 1; -2 -3]\nB: [0; 1]\ndt: 0.1")
    assert "looks continuous" not in caplog.text
    load("p.yaml", "A: [0 1; -2 -3]\nB: [0; 1]")
    assert "looks continuous" in caplog.text
    assert looks_continuous(np.array([[0, 1], [0, 0]]))
    assert not any(looks_continuous(plant(name).A) for name in PLANTS)


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.yaml", None, "does not exist"),
        ("p.yaml", "", "is empty"),
        ("p.txt", YAML, "must end in"),
        ("p.csv", "x1,u1", "plant=data"),
        ("p.yaml", "[1, 2]", "must name its matrices"),
        ("p.yaml", "A: [1, 2\nB: 3", "near line 2"),
        ("p.yaml", "A: [1 2\n  0 1];\nB: {", "near line [34]"),
        ("p.yaml", "A: [1 2\n  0]'\nB: 1", "rows of A differ in length"),
        ("p.yaml", YAML + "R: 2", "defines R twice"),
        ("p.json", '{"A": 1, "A": 2}', "defines A twice"),
        ("p.yaml", YAML + "dt: -1", "dt must be one positive number"),
        ("p.yaml", "A: !!python/object/apply:os.mkdir [ran]\nB: 1", "Python object"),
        ("p.yaml", "A: ${oc.env:HOME}\nB: 1", r"'\$\{oc.env:HOME\}', which is not a number"),
        ("p.yaml", LAUGHS, "expands to over"),
        ("p.yaml", "A: &a [*a]", "before it is defined"),
        ("p.yaml", "A: " + "[" * 50 + "]" * 50, "nested over"),
        ("p.yaml", "A: " + "[" * 100_000, "nested over|nesting depth"),
        ("p.json", "[" * 100_000, "nested over"),
        ("p.json", '{"a":' * 50 + "1" + "}" * 50, "nested over"),
        ("p.npz", "not a zip", "damaged"),
        ("p.mat", "not a MAT file" * 20, "damaged"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files_are_refused_with_the_cause(name, content, message):
    with pytest.raises(ValueError, match=message):
        load(name, content)
    assert not Path("ran").exists()


def test_objects_are_never_loaded():
    np.savez("p.npz", A=np.array([[1], [2, 3]], object), B=1)
    with pytest.raises(ValueError, match="pickled Python object"):
        load("p.npz")
    fields = np.array([[(np.eye(2),)]], [("a", object)])
    scipy.io.savemat("p.mat", {"sys": scipy.io.matlab.MatlabObject(fields, "ss")})
    with pytest.raises(ValueError, match=r"sys \(a MATLAB object\).*ssdata"):
        load("p.mat")


def test_archives_that_blow_up_are_refused_before_they_are_unpacked(monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 2**20)
    np.savez_compressed("p.npz", A=np.zeros(2**18))
    with pytest.raises(ValueError, match="the limit"):
        archives.read_npz(Path("p.npz"), 2**20)
    with zipfile.ZipFile("p.npz", "w") as archive, archive.open("A.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="damaged"):
        load("p.npz")

    scipy.io.savemat("p.mat", {"A": 1})
    packed = zlib.compress(bytes(2**21))
    bomb = Path("p.mat").read_bytes()[:128] + struct.pack("<II", 15, len(packed)) + packed
    with pytest.raises(ValueError, match="the limit"):
        load("p.mat", bomb)
    with h5py.File("p.mat", "w") as file:
        file.create_dataset("A", (10**5, 10**5), float, chunks=True)
    with pytest.raises(ValueError, match="the limit"):
        load("p.mat")
