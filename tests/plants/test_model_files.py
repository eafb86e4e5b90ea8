import h5py
import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat
from scipy.sparse import csc_array

import robustdesign as rd
from robustdesign.common.array_files import read_matrix
from robustdesign.study.format.plant import PlantTable, build_plant

S = np.array([0.02j, 0.1 + 0.5j, 3j])
MODEL = {
    "A": np.array([[-1.0, 2, 0], [0, -3, 1], [1, 0, -4]]),
    "B": np.array([[1.0, 0], [1, 1], [0, 2]]),
    "C": np.array([[1.0, 0, 0], [1, 1, 3]]),
}


def save_v73(path, variables):
    """Write the layout of MATLAB's save -v7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            kind = b"char" if isinstance(value, str) else b"double"
            if isinstance(value, csc_array):
                item = file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["data"] = value.data
                item["ir"], item["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            elif isinstance(value, str):
                item = file.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
            elif not np.size(value):
                item = file.create_dataset(name, data=np.zeros(2, "u8"))
                item.attrs["MATLAB_empty"] = np.uint8(1)
            else:
                data = np.ascontiguousarray(np.atleast_2d(value).T * 1.0)
                if np.iscomplexobj(data):
                    data = data.view([("real", "f8"), ("imag", "f8")])
                item = file.create_dataset(name, data=data)
            item.attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[savemat, save_v73])
def plant_of(request, tmp_path):
    def build(variables, **keys):
        request.param(tmp_path / "p.mat", variables)
        return build_plant(PlantTable.read({"file": tmp_path / "p.mat", **keys}))

    return build


def response(a, e=None):
    e = np.eye(3) if e is None else e
    return np.stack([MODEL["C"] @ np.linalg.solve(s * e - a, MODEL["B"]) for s in S], axis=-1)


def test_a_descriptor_file_gives_the_margins_of_its_own_plant(tmp_path):
    """G = 1/(5s + 1) under K = 1/s, from the frequency response of 1/(s (5s + 1))."""
    savemat(tmp_path / "p.mat", {"E": 5.0, "A": -1.0, "B": 1.0, "C": 1.0, "D": 0.0})
    controllers = {"i": {"type": "transfer", "K": "1/s"}}
    loop = rd.analyze(rd.Study(plant={"file": tmp_path / "p.mat"}, controllers=controllers), jobs=1)
    assert loop["i"].margins.single_loop.phase == approx(25.18, abs=0.01)
    assert loop["i"].peaks["S"].upper == approx(2.494, abs=0.003)


@pytest.mark.parametrize(
    ("e", "states"),
    [
        (np.array([[2.0, 1, 0], [0, 1, 0], [1, 0, 3]]), 3),
        (np.diag([1e-14, 1, 1e6]), 3),
        (np.diag([1.0, 0, 2]), 2),
        (np.outer([0.1, 0.7, 0.3], [1.0, 0.2, 3]), 1),
    ],
)
def test_e_is_used(plant_of, e, states):
    system = plant_of(MODEL | {"E": csc_array(e), "D": np.zeros((0, 0))}).system
    assert system.n_states == states
    assert system.at(S) == approx(response(MODEL["A"], e))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("shift", [0.1, 1.5])
def test_delays_are_used(plant_of, dt, shift):
    a, each = MODEL["A"] / 10 + shift * np.diag([1, 0, 0]), np.array([[1.0, 3], [2, 0]])
    delays = {"InputDelay": [[1.0], [0]], "output_delay": 2.0, "ioDelay": each, "InternalDelay": []}
    plant = plant_of(MODEL | delays | {"A": a, "Ts": dt, "E": np.zeros((0, 0))})
    total = (each + np.array([1, 0]) + 2)[:, :, None]
    assert plant.system.at(S) == approx(response(a) * (S**-total if dt else np.exp(-total * S)))
    assert not plant.notes


def test_other_variables_are_named(plant_of):
    extras = {
        "hsv": np.ones((3, 1)),
        "R": np.eye(3),
        "mass": 2.0,
        "title": "rig",
        "Bd": np.ones((3, 1)),
    }
    (note,) = plant_of(MODEL | extras, ignore="Bd").notes
    assert set(note.removesuffix(".").split(": ")[1].split(", ")) == {"hsv", "R", "mass", "title"}


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"tau": 2.0}, r'tau may be part of the model.*ignore = \["tau"\]'),
        ({"M": np.eye(3)}, "M may be part"),
        ({"D12": 1.0}, "D12 may be part"),
        ({"sample_time": 0.1}, "sample_time may be part"),
        ({"InternalDelay": 1.0}, "InternalDelay"),
        ({"InputDelay": [1.0, 2, 3]}, "one for each input"),
        ({"InputDelay": -1.0}, "not negative"),
        ({"InputDelay": 0.5, "Ts": 0.1}, "must be whole"),
        ({"E": np.eye(2)}, "E is 2 x 2"),
        ({"E": "eye(3)"}, "E is text"),
        ({"Ts": 0.1, "dt": 0.2}, "one number"),
        ({"E": np.eye(3, k=1), "A": np.eye(3)}, "index is above 1"),
    ],
)
def test_what_could_change_the_model_is_refused(plant_of, extra, message):
    with pytest.raises(rd.InputError, match=rf"^file: p\.mat: .*{message}"):
        plant_of(MODEL | extra)


def test_a_sweep_from_a_v73_file_and_that_file_cut_short(tmp_path):
    sweep, path = np.arange(24).reshape(2, 3, 4) * (1 + 2j), tmp_path / "m.mat"
    save_v73(path, {"M": sweep, "omega": [1.0, 2, 3, 4]})
    assert np.array_equal(read_matrix(path).matrix, sweep)
    whole = path.read_bytes()
    for length in range(100, len(whole), 700):
        path.write_bytes(whole[:length])
        with pytest.raises(rd.InputError, match="damaged"):
            read_matrix(path)
