"""One run, saved as labs save it. Every form must give the same readings, or name its fault."""

import numpy as np
import pytest
from helpers import safempc, shared_data
from rough_rig import Rig, as_driver, write_plant

from safempc_ros import InputError
from safempc_ros.analysis.measured.declared import Declared
from safempc_ros.analysis.measured.extraction import open_recording
from safempc_ros.analysis.measured.log import Selection

ROWS = Rig(seconds=2).run()[0]
POSITIONS, VELOCITIES, EFFORTS = as_driver(ROWS)
VALUES = np.column_stack([ROWS[:, 0], POSITIONS, VELOCITIES, EFFORTS[:, 0]])
OWN = "time,x,theta,v,omega,force"
DEGREES = [1e3, 1e3, 180 / np.pi, 1, 30 / np.pi, 1]


def table(heading=OWN, values=VALUES, form="{:.9g}"):
    return "\n".join([heading, *(",".join(map(form.format, row)) for row in values)]) + "\n"


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return Declared.read(write_plant(tmp_path_factory.mktemp("plant")))


@pytest.fixture
def read(plant, tmp_path):
    def read(data, **selection):
        (tmp_path / "run.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        return open_recording(tmp_path / "run.csv", plant, Selection(**selection))

    return read


def assert_is_the_run(log):
    np.testing.assert_allclose(log.times, ROWS[:, 0], atol=1e-6)
    np.testing.assert_allclose(log.positions, ROWS[:, [1, 3]], atol=1e-6)
    np.testing.assert_allclose(log.velocities, ROWS[:, [2, 4]], atol=1e-6)
    np.testing.assert_allclose(log.inputs.values[:, 0], ROWS[:, 5], atol=1e-6)


FORMS = {
    "plain": table(),
    "excel": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "german excel": "sep=;\n" + table().replace(",", ";").replace(".", ","),
    "unicode text": table().replace(",", "\t").encode("utf-16"),
    "numpy": "# " + table(form="{:.18e}").replace(",", " "),
    "aligned": table(form="{:16.9f}").replace(",", " "),
    "quoted": table(form='"{:.9f}"'),
    "title and footer": "Crane, 3 May\nOperator:,Jörg,,,,\n\n" + table() + "\nmean,1,2,3,4,5\n",
    "trailing commas": table().replace("\n", ",\n"),
    "newest first": table(values=VALUES[::-1]),
    "unix time": table(values=np.add(VALUES, np.eye(6)[0] * 1.7e9), form="{:.7f}"),
    "clock time": "\n".join(
        [OWN]
        + [f"2024-05-03 14:00:{row[0]:06.3f}," + ",".join(map(str, row[1:])) for row in VALUES]
    ),
    "numbered": table("t,q1,q2,dq1,dq2,tau1"),
    "from zero": table("Timestamp,pos_0,pos_1,vel_0,vel_1,u_0"),
    "by joint": table("__time,sliderPos,hingePos,slider_velocity,hinge_velocity,slider_cmd"),
    "units": table("t_ms,x [mm],theta (°),v [m/s],omega_rpm,force [N]", VALUES * DEGREES),
    "row of units": table(OWN + "\nms,mm,°,m/s,rpm,N", VALUES * DEGREES).encode("cp1252"),
    "no units": table(OWN + "\n-,-,-,-,-,-"),
    "targets too": table(
        "time,pos_des1,pos_meas1,pos_meas2,vel_meas1,vel_meas2,tau_con1,tau_meas1",
        np.column_stack([VALUES[:, 0], VALUES[:, 2], VALUES[:, 1:], VALUES[:, 1]]),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_means_the_same_however_it_was_saved(read, form):
    assert_is_the_run(read(FORMS[form]))


def test_columns_can_be_named_or_numbered_with_a_unit(read):
    text = table("a,b,c,d,e,f", VALUES * DEGREES)
    assert_is_the_run(read(text, columns="time=a:ms,x=b:mm,theta=c:deg,v=d,omega=e:rpm,force=f"))
    assert_is_the_run(read(table(""), columns="time=1,x=2,theta=3,v=4,omega=5,force=6"))


def test_commands_are_preferred_to_measured_efforts(read):
    assert read(FORMS["targets too"]).commanded
    measured = read(FORMS["targets too"], input="effort")
    assert "tau_meas1 as force" in measured.source
    assert not measured.commanded


def test_an_export_of_two_topics_has_rows_for_each(read):
    names = [
        f"/joint_states/{j}/{k}" for k in ("position", "velocity") for j in ("slider", "hinge")
    ]
    lines = [",".join(["__time", *names, "/effort_controller/commands/data[0]"])]
    for row in VALUES:
        lines += [",".join(map(str, row[:5])) + ",", f"{row[0]},,,,,{row[5]}"]
    log = read("\n".join(lines), columns="force=/effort_controller/commands/data[0]")
    assert_is_the_run(log)
    assert (log.commanded, log.notes) == (True, [])


def test_what_is_left_out_is_counted(read):
    lines = table().splitlines()
    lines[9] = lines[9].partition(",")[0] + ",NaN,,,,"
    lines[20] = "n/a," + lines[20].partition(",")[2]
    log = read("\n".join(lines)[:-30])
    assert len(log.times) == len(ROWS) - 3
    assert [note[:6] for note in log.notes] == ["1 line", "2 rows"]


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        (table("a,b,c,d,e,f"), "", "--columns time=a"),
        (table("t,q1,q2,dq1,dq2,pos1"), "", r"\['q1', 'pos1'\] is x"),
        (table(), "theta=thet", "did you mean 'theta'"),
        (table(), "angle=theta", "expected NAME=COLUMN"),
        (table(OWN.replace("theta", "theta [counts]")), "", "'counts' is no unit"),
        (table(values=VALUES * [1, 1, 57.3, 1, 1, 1]), "", "omega is 0.017. times the slope"),
        (table().replace("\n0.02,", "\n0.02,oops"), "", "line 6 has 'oops"),
        (OWN, "", "rows of numbers"),
        ("", "", "rows of numbers"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_names_its_cause(read, text, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(text, columns=columns)


@pytest.mark.slow
def test_a_real_labs_table_gives_what_its_bag_gives(tmp_path):
    folder = shared_data("dfki_double_pendulum")
    plant = Declared.read(folder / "double.yaml")
    ours, bag = (open_recording(folder / n, plant, Selection()) for n in ("143339.csv", "143339"))
    np.testing.assert_allclose(ours.times, bag.times, atol=1e-8)
    np.testing.assert_array_equal(ours.positions, bag.positions)
    np.testing.assert_array_equal(ours.velocities, bag.velocities)
    np.testing.assert_array_equal(ours.inputs.values, bag.inputs.values)
    model = tmp_path / "model.npz"
    assert safempc("learn", folder / "double.yaml", ours.path, "--output", model).status == 0
    assert model.exists()
