"""VTU and XDMF files, read back by meshio."""

from dataclasses import replace
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx.mesh import create_unit_cube

import fracfem
from fracfem import Case, InputError, Mixture, Model, PowerLaw
from fracfem.mesh.shapes import block
from support import CASE, line, square

MODEL = Model(PowerLaw(0.6, 0.1))
MESHES = {
    "line": lambda: replace(line(3), degree=4),
    "quad": lambda: replace(square(3), degree=3),
    "triangle": lambda: fracfem.disk(1, 2, degree=2),
    "tetra": lambda: fracfem.Domain(create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)),
    "hexahedron": lambda: block(MPI.COMM_WORLD, [0] * 3, [1] * 3, [2] * 3),
}


def read(folder):
    """A mesh with its fields for each time."""
    if (folder / "density.pvd").exists():
        entries = ElementTree.parse(folder / "density.pvd").iter("DataSet")
        return {float(e.get("timestep")): meshio.read(folder / e.get("file")) for e in entries}
    with meshio.xdmf.TimeSeriesReader(folder / "density.xdmf") as reader:
        points, cells = reader.read_points_cells()
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    return {t: meshio.Mesh(points, cells, fields) for t, fields, _ in steps}


@pytest.mark.parametrize("kind", ["vtu", "xdmf"])
@pytest.mark.parametrize("shape", MESHES)
def test_the_fields_read_back_at_their_points_and_times(tmp_path, shape, kind):
    mesh = MESHES[shape]()
    states = fracfem.run(Case(MODEL, mesh, "2 + x", [0.1, 1 / 3], format=kind), tmp_path)
    found, axes = read(tmp_path), mesh.mesh.geometry.dim
    assert list(found) == [0.1, 1 / 3]
    for state, each in zip(states, found.values(), strict=True):
        assert each.point_data["rho"] == pytest.approx(state.probe(each.points[:, :axes]), abs=1e-6)
    ((name, cells),) = each.cells_dict.items()
    if axes == 3 or name == "quad":  # the corners are in the order that makes these positive
        spans = {"quad": [1, 3], "tetra": [1, 2, 3], "hexahedron": [1, 3, 4]}[name]
        sizes = np.linalg.det(
            each.points[cells[:, spans], :axes] - each.points[cells[:, :1], :axes]
        )
        assert sizes.sum() == pytest.approx(6 if name == "tetra" else 1)
    assert name == shape


@pytest.mark.parametrize("kind", ["vtu", "xdmf"])
def test_species_keep_their_names_and_their_jumps(tmp_path, kind):
    slow = Model(PowerLaw(1, {"gel": 1, "elsewhere": 3}))
    mixture = Mixture({"A": slow, "B": MODEL}, regions={"gel": "x < 0.5"})
    fracfem.run(Case(mixture, line(2), {"A": 2, "B": 1}, [1e3], format=kind), tmp_path)
    (found,) = read(tmp_path).values()
    assert np.sort(found.point_data["A"]) == pytest.approx([1, 1, 3, 3], rel=1e-3)
    assert found.point_data["B"] == pytest.approx([1] * 4)


@pytest.mark.parametrize("kind", ["vtu", "xdmf"])
def test_several_ranks_resume_into_the_same_files_as_one(cli, mpi_cli, tmp_path, kind):
    (tmp_path / "case.toml").write_text(CASE.replace("steps = 20", "rtol = 1e-6"))
    run = ["run", "case.toml", "--set", "mesh.degree=2", "--set", f"output.format={kind}"]
    assert cli(*run, "--out", "whole")[0] == 0
    assert (
        cli(*run[:4], "--out", "parts", "--set", "time.end=0.5", "--set", "output.times=")[0] == 0
    )
    assert mpi_cli(*run, "--out", "parts", "--resume")[0] == 0
    whole, parts = (read(tmp_path / each) for each in ("whole", "parts"))
    assert not (tmp_path / "parts/density.bp").exists()
    for t in (0.5, 1.0):
        assert parts[t].points == pytest.approx(whole[t].points)
        assert parts[t].point_data["rho"] == pytest.approx(whole[t].point_data["rho"], abs=1e-5)


def test_without_adios2_the_default_is_vtu_and_overwrite_spares_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(dolfinx, "has_adios2", False)
    case = Case(MODEL, line(4), 1, [1, 2])
    fracfem.run(case, tmp_path)
    (tmp_path / "density.frames/mine.vtu").touch()
    fracfem.run(replace(case, times=[3]), tmp_path, overwrite=True)
    assert list(read(tmp_path)) == [3]
    assert sorted(each.name for each in tmp_path.glob("*/*.vtu")) == ["000000.vtu", "mine.vtu"]
    with pytest.raises(InputError, match="needs a DOLFINx with ADIOS2"):
        fracfem.run(replace(case, format="bp"), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="unknown format 'vtk'"):
        replace(case, format="vtk")
