"""Synthetic vehicles at 20 m/s, 2 s apart, in each format: 25 veh/km and 1,800 veh/h in every box."""

import numpy as np
import pandas as pd
import pytest

import crnflow as cf

FOOT = 0.3048


def stream(step=0.5, seconds=40.0):
    vehicle, time = (
        each.ravel() for each in np.meshgrid(np.arange(-12, 22), np.arange(0, seconds + step / 2, step))
    )
    frame = pd.DataFrame({"vehicle": vehicle + 13, "time_s": time, "position_m": 20 * (time - 2 * vehicle)})
    return frame[frame.position_m.between(-1e-9, 400 + 1e-9)]


def ngsim(origin=1_113_433_135_300, site="i-80"):
    frame = stream(0.1)
    names = ["Local_X", "Global_X", "Global_Y", "v_length", "v_Width", "v_Class", "v_Vel", "v_Acc"]
    made = pd.DataFrame(
        {
            "Vehicle_ID": frame.vehicle,
            "Frame_ID": (10 * frame.time_s).round().astype(int) + 1,
            "Total_Frames": 200,
        }
    )
    made = made.assign(Global_Time=origin + 100 * (made.Frame_ID - 1), **dict.fromkeys(names, 1.5))
    made.insert(5, "Local_Y", frame.position_m / FOOT)
    return made.assign(
        Lane_ID=1 + frame.vehicle % 2,
        Preceding=0,
        Following=0,
        Space_Headway=0.0,
        Time_Headway=0.0,
        Location=site,
    )


def check(trajectories, share=1.0):
    boxes = trajectories.averages(4, 100)
    assert (boxes.times.tolist(), boxes.positions.tolist()) == (list(range(0, 40, 4)), [50, 150, 250, 350])
    np.testing.assert_allclose([boxes.density / 0.025, boxes.flow / 0.5], share, rtol=1e-6)


PLAIN = {
    "clean": (stream(), {}),
    "shuffled and repeated": (pd.concat([stream(), stream()[:50]]).sample(frac=1, random_state=0), {}),
    "reused ids": (stream().assign(vehicle=stream().vehicle % 12), {}),
    "backwards": (stream().assign(position_m=900 - stream().position_m), {}),
    "dates and feet": (
        pd.DataFrame(
            {
                "Car ID": "car " + stream().vehicle.astype(str),
                "Distance (ft)": stream().position_m / FOOT,
                "Timestamp": pd.Timestamp("2024-05-20 23:59:50") + pd.to_timedelta(stream().time_s, "s"),
            }
        ),
        {},
    ),
    "flags": (
        stream().set_axis(["id", "t", "s"], axis=1),
        {"units": {"time": "s", "position": "m"}, "columns": {"position": "s"}},
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_table_gives_the_exact_averages(tmp_path, name):
    frame, options = PLAIN[name]
    frame.to_csv(tmp_path / "tracks.csv", index=False)
    check(cf.io.read_trajectories(tmp_path / "tracks.csv", **options))


def test_ngsims_text_is_in_feet_and_milliseconds(tmp_path):
    (tmp_path / "tracks.txt").write_text(ngsim().iloc[:, :18].to_string(header=False, index=False))
    check(trajectories := cf.io.read_trajectories(tmp_path / "tracks.txt"))
    assert trajectories.start == "2005-04-13 22:58:55.300000 UTC"
    check(cf.io.read_trajectories(tmp_path / "tracks.txt", keep_lanes=[2]), 0.5)


def test_the_ngsim_portal_has_sites_periods_repeats_and_separators(tmp_path):
    frame = pd.concat(
        [ngsim(), ngsim()[:99], ngsim(1_113_433_135_300 + 3_600_000), ngsim(site="us-101")]
    ).sample(frac=1, random_state=0)
    frame = frame.assign(
        Global_Time=frame.Global_Time.map("{:,}".format), Local_Y=frame.Local_Y.map("{:,.6f}".format)
    )
    frame.to_csv(tmp_path / "portal.csv", index=False)
    with pytest.raises(cf.DataError, match=r"i-80, us-101\. Choose one \(--road\)"):
        cf.io.read_trajectories(tmp_path / "portal.csv")
    density = cf.io.read_trajectories(tmp_path / "portal.csv", road="I-80").averages(4, 100).density
    np.testing.assert_allclose([density[:10], density[-10:]], 0.025, rtol=1e-6)
    assert np.isnan(density[10:-10]).all()


def test_highd_has_two_directions_box_corners_and_a_frame_rate(tmp_path):
    frame = stream(0.05)
    length = 4 + 12 * (frame.vehicle % 2)
    right = pd.DataFrame(
        {
            "frame": (20 * frame.time_s).round() + 1,
            "id": frame.vehicle,
            "x": frame.position_m - length / 2,
            "y": 20.0,
        }
    )
    right = right.assign(width=length, height=2.0, xVelocity=20.0, laneId=5)
    left = right.assign(id=right.id + 100, x=400 - frame.position_m - length / 2, xVelocity=-20.0, laneId=2)[
        frame.vehicle % 2 == 1
    ]
    path = tmp_path / "07_tracks.csv"
    pd.concat([right, left]).to_csv(path, index=False)
    with pytest.raises(cf.DataError, match="recordingMeta"):
        cf.io.read_trajectories(path)
    (tmp_path / "07_recordingMeta.csv").write_text("id,frameRate,locationId\n7,20,4\n")
    with pytest.raises(cf.DataError, match=r"both directions.*--direction"):
        cf.io.read_trajectories(path)
    check(cf.io.read_trajectories(path, direction="increasing"))
    check(cf.io.read_trajectories(path, direction="decreasing"), 0.5)


def test_sumos_edges_are_joined_through_their_junctions(tmp_path):
    def lane(metres):
        name, start = ("a_b", 0) if metres < 145 else (":j_0", 145) if metres < 157 else ("c", 157)
        return f'lane="{name}_0" pos="{metres - start}"'

    ramp = '<vehicle id="r" speed="1" lane="ramp_0" pos="3"/>'
    steps = [
        f'<timestep time="{time}">{ramp}'
        + "".join(
            f'<vehicle id="v{row.vehicle}" speed="20" {lane(row.position_m)}/>' for row in rows.itertuples()
        )
        for time, rows in stream().groupby("time_s")
    ]
    (tmp_path / "fcd.xml").write_text(f"<fcd-export>{'</timestep>'.join(steps)}</timestep></fcd-export>")
    with pytest.raises(cf.DataError, match=r"--edges\) from ramp, "):
        cf.io.read_trajectories(tmp_path / "fcd.xml")
    check(cf.io.read_trajectories(tmp_path / "fcd.xml", edges=["a_b", "c"]))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ((13, 6e8, 77.0), "line 2: its time lies 6,944 days"),
        ((99, 5.0, 4e12), "over the limit of 200,000,000 boxes"),
    ],
)
def test_a_slip_is_named_before_a_grid_is_made(tmp_path, extra, message):
    pd.concat([pd.DataFrame([extra], columns=stream().columns), stream()]).to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.raises(cf.DataError, match=message):
        cf.io.read_trajectories(tmp_path / "t.csv").averages()


def test_a_vehicle_in_two_places_is_a_note_once_and_an_error_throughout():
    slip = pd.DataFrame([(13, 1.0, 77.0)], columns=stream().columns)
    tracks = cf.io.read_trajectories(pd.concat([slip, stream()]))
    assert "one vehicle is in two places at once. Such pairs were dropped: 1" in "".join(tracks.notes)
    assert len(tracks.times) == len(stream()) - 1
    with pytest.raises(cf.DataError, match="one vehicle is in two places"):
        cf.io.read_trajectories(pd.concat([stream(), stream().assign(position_m=stream().position_m + 9)]))


def test_a_wrong_unit_shows_in_the_speeds():
    with pytest.raises(cf.DataError, match="72,000 km/h"):
        cf.io.read_trajectories(stream().rename(columns={"position_m": "position_km"}))


@pytest.mark.parametrize(
    ("interval", "cell_length", "message"),
    [(5, 0.001, "finer than any"), (1e-5, 500, "finer than any"), (1e-320, 50, "over the limit")],
)
def test_absurdly_small_boxes_are_refused(write, interval, cell_length, message):
    tracks = cf.io.read_trajectories(write("vehicle,time_s,position_m\na,0,0\na,10,250\na,50,1000\n"))
    with pytest.raises(cf.DataError, match=message):
        tracks.averages(interval, cell_length)
