import memories


def test_the_other_memories_keep_the_recent_past_better_than_legs():
    signal = memories.make_signal()
    recent = slice(-200, -50)
    errors = {name: (kept.curve[recent] - signal[recent]).norm() for name, kept in memories.remember(signal).items()}
    assert max(errors["LegT"], errors["FouT"], errors["LagT"]) < errors["LegS"]


def test_the_picture_is_drawn(tmp_path):
    memories.main(["--output", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
